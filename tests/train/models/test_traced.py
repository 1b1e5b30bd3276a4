"""A user's model as data: in training mode, on another window, and where it has no value."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from user_models import Forward, saved_as_onnx

from preictal.core.errors import InputError
from preictal.train.capture.onnx_model import OnnxModel
from preictal.train.models import traced


def windows(samples=64):
    noise = torch.randn((8, 3, samples), generator=torch.Generator().manual_seed(1))
    return noise * torch.linspace(0.2, 2, 8)[:, None, None]


def network(summary=lambda m, x: x.mean(2), ending=lambda m, z: z, outputs=2, **layers):
    torch.manual_seed(0)
    layers = {"conv": nn.Conv1d(3, 4, 5, padding=4), "head": nn.Linear(4, outputs), **layers}
    return Forward(lambda m, x: ending(m, m.head(summary(m, m.conv(x).relu()))), **layers).eval()


def stored(module, trains=False):
    return traced.describe(traced.trainable(module, windows(), 2, 64, None, trains)[1], windows(), 2, 64)


def odds(logits):
    return logits.detach().diff().numpy()


@pytest.mark.parametrize(
    ("outputs", "in_training", "in_eval"),
    [
        (2, lambda z: z, lambda z: z.softmax(1)),
        (2, lambda z: z.softmax(1), lambda z: z),
        (2, lambda z: z.log_softmax(1), lambda z: z.softmax(1)[:, 1]),
        (1, lambda z: z, torch.sigmoid),
    ],
)
def test_each_mode_is_read_as_what_it_gives(outputs, in_training, in_eval):
    module = network(ending=lambda m, z: in_training(z) if m.training else in_eval(z), outputs=outputs)
    module.head.weight.data *= 0.1
    module.head.bias.data[:] = 0.4  # the logits lie between 0 and 1
    model, trainable = traced.trainable(module, windows(), 2, 64, None, True)
    for training in (True, False):
        np.testing.assert_allclose(
            odds(trainable.train(training)(windows())), odds(model(windows())), atol=1e-5
        )
    assert not trainable.warnings


@pytest.mark.parametrize(
    ("in_training", "complaint"),
    [
        (lambda z: (z, z), "one tensor of logits.* in training mode it returns a tuple"),
        (lambda z: {"logits": z}, "in training mode it returns a dict"),
        (lambda z: torch.cat([z, z], 1), "4 values for a window in training mode, and 2 in eval mode"),
        (lambda z: z @ torch.ones(3, 3), "cannot be run in training mode"),
        (lambda z: z.flip(1), "the other way round"),
    ],
)
def test_a_training_mode_that_cannot_teach_the_eval_mode_is_refused_unless_weights_are_kept(
    in_training, complaint
):
    module = network(ending=lambda m, z: in_training(z) if m.training else z)
    with pytest.raises(InputError, match=complaint):
        traced.trainable(module, windows(), 2, 64, None, True)
    traced.trainable(module, windows(), 2, 64, None, False)


def test_a_difference_between_the_modes_is_warned_of_unless_it_is_a_norm_or_random():
    def regularized(m, x):
        return F.dropout(m.norm(x + torch.randn_like(x) if m.training else x), 0.5, m.training).mean(2)

    def warnings(module):
        return traced.trainable(module, windows(), 2, 64, None, True)[1].warnings

    assert not warnings(network(regularized, norm=nn.BatchNorm1d(4)))
    assert (
        "between training mode and eval mode"
        in warnings(network(ending=lambda m, z: z * (1 + m.training)))[0]
    )


@pytest.mark.parametrize(
    "summary",
    [
        lambda m, x: x[..., :-4].mean(2),
        lambda m, x: x[..., -1] + x.amax(2),
        lambda m, x: (x[..., 1:] - x[..., :-1]).abs().mean(2),
        lambda m, x: F.avg_pool1d(F.pad(x, (2, 2), "reflect"), 5).amax(2),
        lambda m, x: m.lstm(x.transpose(1, 2))[0][:, -1],
    ],
)
def test_on_another_window_a_stored_model_computes_what_its_module_does(summary):
    module = network(summary, lstm=nn.LSTM(4, 4, batch_first=True))
    model = stored(module)
    for samples in (128, 45):
        model, x = traced.continued(model, windows(samples), 2, 64), windows(samples)
        np.testing.assert_allclose(odds(model(x)), odds(module(x)), atol=1e-5)
        assert not model.warnings


@pytest.mark.parametrize(
    "summary",
    [
        lambda m, x: x[..., :48].mean(2),
        lambda m, x: x.sum(2),
        lambda m, x: x[..., x.shape[2] // 2 :].mean(2),
        lambda m, x: F.adaptive_max_pool1d(x, 4).mean(2),
    ],
)
def test_another_window_is_refused_where_the_graph_would_not_follow_the_module(summary):
    with pytest.raises(InputError, match=r"captured for 3 channels of 64 samples.* 3 of 128"):
        traced.continued(stored(network(summary)), windows(128), 2, 64)


def test_a_window_may_change_only_by_whole_strides_where_the_remainder_matters():
    module = network(lambda m, x: F.max_pool1d(x, 4, ceil_mode=True).mean(2))
    model, x = stored(module), windows(128)
    np.testing.assert_allclose(odds(traced.continued(model, x, 2, 64)(x)), odds(module(x)), atol=1e-5)
    with pytest.raises(InputError, match="a multiple of 4 more or fewer, and not for 130"):
        traced.continued(model, windows(130), 2, 64)


def test_a_file_of_one_length_takes_another_with_a_warning_and_only_if_it_slices_nothing(tmp_path):
    def longer(module):
        file = OnnxModel(saved_as_onnx(module, tmp_path / "model.onnx"))
        return traced.continued(traced.trainable(file, windows(), 2, 64, None, False)[0], windows(128), 2, 64)

    assert longer(network()).warnings == [traced.UNCHECKED_INPUT]
    with pytest.raises(InputError, match="not known to compute the same"):
        longer(network(lambda m, x: x[..., :-4].mean(2)))


def test_a_logarithm_of_zero_has_a_score_and_a_warning_and_is_named_in_training():
    module = network(lambda m, x: x.square().mean(2).log(), conv=nn.Conv1d(3, 4, 5, bias=False))
    model, flat = stored(module), torch.zeros(2, 3, 64)
    assert model(flat).isfinite().all() and model.warnings == [traced.NO_VALUE]
    with pytest.raises(InputError, match=r"not finite\. It takes a logarithm in 'log'\. Clamp"):
        traced.trainable(module, windows(), 2, 64, None, True)[1].train()(flat)


def test_any_other_function_without_a_value_is_named_when_a_window_shows_it():
    model = stored(network(lambda m, x: x.square().mean(2).rsqrt(), conv=nn.Conv1d(3, 4, 5, bias=False)))
    with pytest.raises(InputError, match=r"not finite\. It takes a root in 'rsqrt'"):
        model(torch.zeros(1, 3, 64))


def test_outputs_whose_meaning_is_in_doubt_are_warned_of():
    assert stored(network(ending=lambda m, z: z.sigmoid())).warnings == [traced.SEPARATE]
    mixed = network(ending=lambda m, z: m.mix(z.sigmoid()), mix=nn.Linear(2, 1, bias=False))
    mixed.mix.weight.data[:] = 0.5
    assert stored(mixed).warnings == [traced.BOUNDED]


@pytest.mark.parametrize(("axis", "channels", "size"), [(1, 1, (3, 5)), (2, 3, (1, 5)), (3, 3, (5, 1))])
def test_a_module_that_takes_images_is_given_their_axis(axis, channels, size):
    layers = nn.Conv2d(channels, 4, size), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.LazyLinear(2)
    module, x = nn.Sequential(*layers), windows()
    wanted = module(x.unsqueeze(axis))
    np.testing.assert_allclose(odds(stored(module, trains=True)(x)), odds(wanted), atol=1e-5)


def test_a_bare_squeeze_leaves_the_batch_of_one_window_alone():
    def summary(m, x):
        hidden = m.lstm(x.transpose(1, 2))[1][0]
        return hidden.squeeze() * m.gain.squeeze() + torch.squeeze(x.mean(2, keepdim=True))

    layers = {"lstm": nn.LSTM(4, 4, batch_first=True), "gain": nn.Parameter(torch.randn(1, 4, 1))}
    module, x = network(summary, lambda m, z: z.log_softmax(1), **layers), windows()
    for model in traced.trainable(module, x, 2, 64, None, True):
        np.testing.assert_allclose(odds(model.eval()(x[:1])), odds(module(x)[:1]), atol=1e-5)
