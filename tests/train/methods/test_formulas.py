"""Losses, gradient reversal, entropy weights and fusion, against values that are worked out another way."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, kl_divergence

from preictal.core.decision import DAY_S, LEVEL_ONE, ODDS_ONE, SCORE_ONE, UNKNOWN, Modulator, Policy, score
from preictal.train.losses import distillation_loss, negative_elbo
from preictal.train.methods.adaptation import Adversary, domain_loss, entropy_weights, ramp, reverse_gradient
from preictal.train.methods.explanation import electrode_attention
from preictal.train.methods.fusion import clock_modulator, logit_gains, signal_modulator
from preictal.train.models import BayesianCnn, Spec
from preictal.train.models.bayesian_cnn import gaussian_divergence

HOUR_S = 3600


def logit(chance):
    return math.log(chance / (1 - chance))


def test_the_divergence_of_a_gaussian_weight_is_the_closed_form():
    # ln(1/0.5) + (0.25 + 1) / 2 - 1/2, and nothing for the weight that equals its prior
    value = gaussian_divergence(torch.tensor([1.0, 0.0]), torch.tensor([0.5, 1.0]).log())
    assert value.item() == pytest.approx(0.818147, abs=1e-6)


def test_a_bayesian_model_diverges_and_draws_as_its_gaussians_say():
    model = BayesianCnn(Spec("bayesian-cnn", (2, 8, 32), 2, 64, BayesianCnn.presets["small"]))
    means, logs = (
        torch.cat([each.detach().flatten() for each in group])
        for group in (model.layers.parameters(), model.log_deviations)
    )
    priors = [
        torch.full((each.numel(),), (2 / each[0].numel()) ** 0.5 if each.dim() > 1 else 1.0)
        for each in model.layers.parameters()
    ]
    expected = kl_divergence(Normal(means, logs.exp()), Normal(0.0, torch.cat(priors))).sum()
    assert model.divergence().item() == pytest.approx(expected.item(), rel=1e-5)
    drawn = torch.cat([each.detach().flatten() for each in model.draw(torch.manual_seed(0)).values()])
    assert stats.kstest((drawn - means) / logs.exp(), "norm").pvalue > 0.01


def test_the_elbo_shares_the_divergence_among_all_training_windows():
    logits = torch.tensor([[0.0, logit(0.8)], [0.0, logit(0.4)]])
    value = negative_elbo(logits, torch.tensor([1, 0]), torch.tensor(50.0), windows=200)
    assert value.item() == pytest.approx(-(math.log(0.8) + math.log(0.6)) / 2 + 0.25)


def test_distillation_compares_probabilities_at_a_temperature_of_two():
    student, teacher = (torch.tensor([[0.0, 2 * logit(chance)]]) for chance in (0.5, 0.75))
    expected = 4 * (0.75 * math.log(0.75 / 0.5) + 0.25 * math.log(0.25 / 0.5))
    assert distillation_loss(student, teacher).item() == pytest.approx(expected, abs=1e-6)


def test_gradient_reversal_keeps_the_value_and_negates_the_gradient():
    x = torch.tensor([1.5, -2.0], requires_grad=True)
    y = reverse_gradient(x, 0.25)
    y.square().sum().backward()
    assert y.tolist() == [1.5, -2.0]
    assert x.grad.tolist() == [-0.75, 1.0]


def test_the_reversal_ramps_up_as_in_ganin():
    assert [ramp(each) for each in (0, 0.1, 1)] == pytest.approx([0, 0.462117, 0.999909], abs=1e-6)


def test_entropy_weights_favour_sure_predictions():
    weights = entropy_weights(torch.tensor([[1.0, 0.0], [0.5, 0.5], [0.9, 0.1]]))
    assert weights.tolist() == pytest.approx([2, 1.5, 1 + 0.9**0.9 * 0.1**0.1])


def test_each_domain_is_half_of_the_domain_loss():
    guesses = torch.tensor([logit(0.9), logit(0.6), logit(0.2)])
    expected = (-(3 * math.log(0.9) + math.log(0.6)) / 4 - math.log(0.8)) / 2
    assert domain_loss(guesses, torch.tensor([3.0, 1.0, 7.0]), 2).item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["dann", "cdan", "cdan+e"])
def test_an_adversary_descends_on_its_loss_and_the_features_ascend(method):
    torch.manual_seed(0)
    adversary = Adversary(method, features=3, classes=2).double()
    features, logits = (torch.randn(4, width, dtype=torch.double, requires_grad=True) for width in (3, 2))
    first, bias, second, last_bias = (each.detach().numpy() for each in adversary.parameters())
    chances = np.exp(logits.detach().numpy())
    chances /= chances.sum(axis=1, keepdims=True)

    def by_hand(rows, shift=0.0):
        if method != "dann":
            rows = np.array([np.outer(p, row).ravel() for p, row in zip(chances, rows, strict=True)])
        source = 1 / (1 + np.exp(-(np.maximum(rows @ first.T + bias, 0) @ second[0] + last_bias + shift)))
        weights = 1 + np.exp(-stats.entropy(chances, axis=1)) if method == "cdan+e" else np.ones(4)
        known = np.average(-np.log(source[:2]), weights=weights[:2])
        return (known + np.average(-np.log(1 - source[2:]), weights=weights[2:])) / 2

    loss = adversary(features, logits, torch.ones(2, dtype=torch.double), progress=0.1)
    loss.backward()
    rows, nudge = features.detach().numpy(), np.zeros((4, 3))
    nudge[2, 1] = 1e-6
    assert loss.item() == pytest.approx(by_hand(rows))
    slope = (by_hand(rows + nudge) - by_hand(rows)) / 1e-6
    assert features.grad[2, 1].item() == pytest.approx(-0.462117 * slope, rel=1e-3)
    slope = (by_hand(rows, 1e-6) - by_hand(rows)) / 1e-6
    assert adversary.layers[2].bias.grad.item() == pytest.approx(slope, rel=1e-3)
    assert logits.grad is None


def fused(fusion, chance, clock_ratio, signal_ratio, clock_s=0):
    entries = [round(ODDS_ONE * (math.log(r) if fusion == "add" else r)) for r in (clock_ratio, signal_ratio)]
    clock, signal = (Modulator("", 0, 1, (entry,)) for entry in entries)
    policy = Policy(fusion=fusion, clock=clock, auxiliary=(signal,))
    odds = np.array([[round(logit(chance) * ODDS_ONE)]])
    return score(policy, odds, np.array([clock_s]), np.array([[0]]))[0].item() / SCORE_ONE


def test_added_fusion_is_bayes_rule():
    assert fused("add", 0.2, 3, 2) == pytest.approx(0.6, abs=0.002)  # odds of 1/4 become 6/4
    assert fused("add", 0.2, 3, 2, UNKNOWN) == pytest.approx(1 / 3, abs=0.002)


def test_the_papers_fusion_only_sharpens_the_output():
    assert fused("multiply", 0.2, 1.5, 2) == pytest.approx(1 / 65, abs=0.002)  # odds of 1/4 are cubed


def test_the_papers_fusion_scales_the_logits_in_training_too():
    clock, signal = Modulator("", 0, 100, (128, 512)), Modulator("", 60, 10, (256, 768))
    values = np.array([0, 150, UNKNOWN]), np.array([[75], [UNKNOWN], [900]])
    gains = logit_gains(Policy(fusion="multiply", clock=clock, auxiliary=(signal,)), *values)
    assert gains.tolist() == [1.5, 2, 3]
    assert logit_gains(Policy(clock=clock, auxiliary=(signal,)), *values) is None


def test_the_time_of_day_is_a_kernel_density_that_wraps_at_midnight():
    hours = np.array([-2.5, -1, -0.5, 0.5, 1, 2.5])
    table = np.array(clock_modulator(hours * HOUR_S % DAY_S, "multiply").table) / ODDS_ONE
    bandwidth = stats.circstd(hours, 24) * 6**-0.2
    centres = (np.arange(48) / 2 + 0.25 + 12) % 24 - 12
    ratios = 24 * stats.norm.pdf(centres[:, None], hours, bandwidth).mean(axis=1)
    assert table == pytest.approx((6 * ratios + 1) / 7, abs=0.003)
    assert table.mean() == pytest.approx(1, abs=0.003)
    added = np.array(clock_modulator(hours * HOUR_S % DAY_S, "add").table) / ODDS_ONE
    assert added == pytest.approx(np.log((6 * ratios + 1) / 7), abs=0.003)


def test_seizures_at_all_hours_say_nothing():
    assert set(clock_modulator(np.arange(8) * 3 * HOUR_S, "add").table) == {0}


def test_a_signals_table_is_the_ratio_of_its_densities():
    quantiles = np.linspace(0, 1, 4001)[1:-1]
    before, overall = stats.norm(8000, 1000), stats.norm(7000, 1000)
    modulator = signal_modulator("pulse", before.ppf(quantiles), overall.ppf(quantiles), 10**6, 100, "add")
    for value in (6500, 7500, 8500):
        entry = modulator.table[(value - modulator.low) // modulator.bin_width] / ODDS_ONE
        assert entry == pytest.approx((value - 7500) / 1000, abs=0.09)


@pytest.mark.parametrize(("chances", "level"), [((0.7, 0.9), 1 / 3), ((0.9, 0.9), 0), ((0.1, 0.9), 10)])
def test_uncertainty_is_the_deviation_over_the_distance_from_one_half(chances, level):
    odds = np.array([[round(logit(each) * ODDS_ONE) for each in chances]])
    assert score(Policy(), odds, None, None)[1].item() / LEVEL_ONE == pytest.approx(level, abs=0.01)


@pytest.mark.parametrize(("chances", "level"), [((0.7, 0.9), 2), ((0.4, 0.6), 0.4), ((0.6, 0.9), 10)])
def test_a_level_about_the_threshold_says_how_firm_the_decision_is(chances, level):
    odds = np.array([[round(logit(each) * ODDS_ONE) for each in chances]])
    policy = Policy(threshold=SCORE_ONE * 3 // 4, level_centre="threshold")
    assert score(policy, odds, None, None)[1].item() / LEVEL_ONE == pytest.approx(level, rel=0.02)


def test_attention_sums_the_positive_part_of_each_electrode():
    first = torch.nn.Conv2d(2, 1, 1)
    first.weight.data = torch.tensor([2.0, -1.0]).reshape(1, 2, 1, 1)
    x = torch.tensor([[[[1.0, -1.0], [3.0, 2.0]], [[5.0, -4.0], [-1.0, -2.0]]]])
    assert electrode_attention(first, x).tolist() == [[8, 4], [1, 6]]
