import io
import re
import warnings
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
from einops.layers.torch import Rearrange
from interpreter import run_tflite_micro
from networks import EVERY_PATH, assert_exact, streamed_case, with_truth
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from user_models import (
    MODELS,
    SIGNAL,
    Forward,
    build,
    float_graph,
    random_features,
    torch_logits,
)

from preictal.compress.float_network import run_float
from preictal.compress.pruning.ranking import narrowest
from preictal.compress.pruning.units import find_units, remove
from preictal.compress.quantization.quantizer import quantize
from preictal.core.errors import InputError
from preictal.core.graph import operators as g
from preictal.core.graph.reference import run_graph
from preictal.core.tflite.writer import write_tflite
from preictal.export.onnx_int8 import OPSET
from preictal.train.capture.formulas import BINARY, FUNCTIONS, X, compute
from preictal.train.capture.lowering import lower


def kinds(graph):
    return [type(op).__name__ for op in graph.ops]


@pytest.mark.parametrize("name", MODELS)
def test_the_float_graph_computes_what_the_module_does(name):
    model, shape = build(name)
    features = random_features(shape)
    np.testing.assert_allclose(
        run_float(float_graph(name), features), torch_logits(model, features), atol=1e-5
    )


def test_batch_norms_activations_dropout_and_flatten_leave_no_operator():
    graph = float_graph("plain")
    assert kinds(graph) == ["Conv", "Pool", "Conv", "Conv", "Conv"]
    assert [op.activation for op in graph.ops] == ["relu", "none", "relu6", "relu", "none"]


def test_same_padding_is_fused_and_a_batch_norm_after_a_sum_stays():
    graph = float_graph("residual")
    assert kinds(graph) == ["Conv", "Conv", "Pool", "Conv", "Add", "Depthwise", "Conv", "Add", "Pool", "Conv"]
    assert [graph.ops[i].padding for i in (0, 1, 6)] == ["same"] * 3


def test_padding_that_is_not_tflites_stays_an_operator():
    model = nn.Sequential(nn.Conv1d(3, 4, 3, stride=2, padding=1), nn.Flatten(), nn.Linear(128, 2))
    assert kinds(lower(model, SIGNAL)) == ["Pad", "Conv", "Conv"]


def test_a_batch_norm_before_an_unpadded_convolution_folds_into_it():
    model = nn.Sequential(nn.BatchNorm1d(3), nn.MaxPool1d(2), nn.Conv1d(3, 2, 32), nn.Flatten())
    nn.init.normal_(model[0].running_mean)
    assert kinds(lower(model, SIGNAL)) == ["Pool", "Conv"]


def test_a_batch_norm_on_some_channels_of_the_input_stays_after_their_slice():
    """The convolution beside it has as many outputs, but only reads the input."""
    model = Forward(
        lambda m, x: (m.conv(x).tanh() + m.norm(x[:, :2]).tanh()).mean(2),
        conv=nn.Conv1d(3, 2, 1),
        norm=nn.BatchNorm1d(2),
    ).eval()
    features = random_features(SIGNAL, 4)
    np.testing.assert_allclose(
        run_float(lower(model, SIGNAL), features), torch_logits(model, features), atol=1e-5
    )


def test_the_last_backward_states_need_no_reversal():
    assert kinds(float_graph("stacked_lstm")).count("Reverse") == 3


def test_a_split_axis_can_be_transposed():
    model = Forward(
        lambda m, x: m.conv(x.reshape(-1, 3, 8, 8).transpose(2, 3).flip(2)).flatten(1),
        conv=nn.Conv2d(3, 2, 8),
    )
    features = random_features(SIGNAL)
    np.testing.assert_allclose(
        run_float(lower(model, SIGNAL), features), torch_logits(model, features), atol=1e-5
    )


def test_electrodes_are_mixed_before_they_are_filtered():
    graph = float_graph("eegnet")
    assert [op.size for op in graph.ops if isinstance(op, g.Convolution)][:2] == [(3, 1), (1, 9)]
    assert kinds(float_graph("log_power"))[2:] == ["Conv", "Table", "Pool", "Table", "Conv"]


def test_a_function_that_is_written_out_by_hand_is_one_table():
    def forward(m, x):
        x = m.conv(x)
        return (0.5 * x * (1 + torch.tanh(0.8 * (x + 0.044715 * x**3)))).mean(2)

    assert kinds(lower(Forward(forward, conv=nn.Conv1d(3, 2, 1)), SIGNAL)) == [
        "Conv",
        "Table",
        "Pool",
        "Conv",
    ]


class MaxNorm(nn.Conv1d):
    def forward(self, x):
        self.weight.data = torch.renorm(self.weight.data, 2, 0, 0.25)
        return super().forward(x)


def in_place(m, x):
    x[:, :2].relu_()
    x[:, 2, :4] = 0
    total = torch.zeros_like(x)
    total += x
    return total


def with_gradients(m, x):
    with torch.enable_grad():
        return x.tanh()


LAYERS = {
    "weight norm": lambda: nn.utils.weight_norm(nn.Conv1d(3, 4, 3)),
    "parametrized": lambda: nn.utils.parametrizations.weight_norm(nn.Conv1d(3, 4, 3)),
    "spectral norm": lambda: nn.utils.spectral_norm(nn.Conv1d(3, 4, 3)),
    "pruning mask": lambda: prune.l1_unstructured(nn.Conv1d(3, 4, 3), "weight", 0.5),
    "max-norm": lambda: MaxNorm(3, 4, 3),
    "einops": lambda: nn.Sequential(Rearrange("b c (t k) -> b (c k) t", k=4), nn.Conv1d(12, 4, 3)),
    "circular": lambda: nn.Conv1d(3, 4, 5, padding=2, padding_mode="circular"),
    "padded with a value": lambda: nn.ConstantPad1d((2, -3), 1.5),
    "reflected image": lambda: nn.Sequential(
        nn.Unflatten(2, (8, 8)), nn.ReflectionPad2d(2), nn.Conv2d(3, 2, 3)
    ),
    "ceil max": lambda: nn.MaxPool1d(5, 3, 2, ceil_mode=True),
    "padding left out": lambda: nn.AvgPool1d(4, 3, 2, ceil_mode=True, count_include_pad=False),
    "padded image pool": lambda: nn.Sequential(
        nn.Unflatten(2, (8, 8)), nn.MaxPool2d(3, 2, 1, ceil_mode=True)
    ),
    "uneven maxima": lambda: nn.AdaptiveMaxPool1d(27),
    "uneven image": lambda: nn.Sequential(nn.Unflatten(2, (8, 8)), nn.AdaptiveAvgPool2d((3, 5))),
    "power pool": lambda: nn.LPPool1d(2, 4),
    "gate": lambda: nn.GLU(),
    "activations": lambda: nn.Sequential(nn.ELU(0.5), nn.Softsign(), nn.PReLU(), nn.SELU(), nn.Mish()),
    "more activations": lambda: nn.Sequential(nn.Tanhshrink(), nn.RReLU(), nn.LeakyReLU(2)),
    "shape check": lambda: Forward(lambda m, x: x.unsqueeze(1) if len(x.shape) == 3 else x),
    "common average": lambda: Forward(lambda m, x: x - x.mean(1, keepdim=True)),
    "log variance": lambda: Forward(lambda m, x: torch.cat([x.var(2).log(), x.std(2), x.amin(2)], 1)),
    "selection": lambda: Forward(lambda m, x: x[:, [2, 0, 0]][..., [0, 1, 5, 9, 3]].relu()),
    "many parts": lambda: Forward(lambda m, x: torch.cat([x[:, :1].tanh() * n for n in range(12)], 1).relu()),
    "comparison": lambda: Forward(lambda m, x: torch.where(x > 0.5, x, 0.1 * x + 0.45) + x * (x < 0).float()),
    "larger of two": lambda: Forward(lambda m, x: torch.maximum(x[..., 1:], x[..., :-1])),
    "weighted sum": lambda: Forward(lambda m, x: torch.add(1 - x, x.flip(2), alpha=2)),
    "position": lambda: Forward(lambda m, x: x + m.at, at=nn.Parameter(torch.randn(1, 3, 64))),
    "spatial filter": lambda: Forward(
        lambda m, x: torch.einsum("bct,ck->bkt", m.w @ x, m.w), w=nn.Parameter(torch.randn(3, 3) / 2)
    ),
    "electrodes in the batch": lambda: Forward(
        lambda m, x: F.max_pool1d(m.conv(x.reshape(-1, 1, 64)), 2).reshape(len(x), -1),
        conv=nn.Conv1d(1, 4, 5),
    ),
    "chomp": lambda: Forward(
        lambda m, x: m.norm(m.conv(x)[..., :-4].contiguous()),
        conv=nn.Conv1d(3, 4, 5, padding=4),
        norm=nn.BatchNorm1d(4),
    ),
    "line length": lambda: Forward(lambda m, x: x.diff(2, prepend=x[..., :1]).abs()),
    "ellipsis": lambda: Forward(
        lambda m, x: torch.einsum("...ct,kc->...kt", x, m.w), w=nn.Parameter(torch.randn(5, 3))
    ),
    "weights for each electrode": lambda: Forward(
        lambda m, x: torch.einsum("bct,ctk,k->bck", x, m.w, m.v),
        w=nn.Parameter(torch.randn(3, 64, 4) / 8),
        v=nn.Parameter(torch.randn(4)),
    ),
    "fixed mask": lambda: Forward(lambda m, x: x.masked_fill(torch.arange(64) % 5 == 0, 0.5)),
    "in place": lambda: Forward(in_place),
    "gradients on": lambda: Forward(with_gradients),
}


@cache
def around(name):
    """A model with this layer in it, its float graph, and its int8 graph."""
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):  # that weight_norm is deprecated
        model = nn.Sequential(nn.Conv1d(3, 3, 1), LAYERS[name](), nn.Flatten(), nn.LazyLinear(2)).eval()
    model(torch.zeros(2, 3, 64))
    graph = lower(model, SIGNAL)
    return model, graph, quantize(graph, random_features(SIGNAL), np.arange(64) % 2, 2)


@pytest.mark.parametrize("name", LAYERS)
def test_a_common_layer_keeps_its_function_in_float_and_nearly_in_int8(name):
    (model, graph, int8), features = around(name), random_features(SIGNAL, 32, seed=1)
    wanted = torch_logits(model, features)
    np.testing.assert_allclose(run_float(graph, features), wanted, atol=2e-5)
    odds = np.diff(run_graph(int8, features).astype(float)) * int8.tensors[int8.output].scale
    assert np.median(abs(odds - np.diff(wanted))) < 0.1 * np.diff(wanted).std()
    units = find_units(graph)
    assert run_float(remove(graph, units, narrowest(units)), features).shape == wanted.shape


def test_the_common_layers_give_the_same_bytes_in_the_reference_the_interpreter_and_c(tmp_path):
    trials, features = [], random_features(SIGNAL, 4)
    for name in LAYERS:
        int8 = around(name)[2]
        tflite = write_tflite(int8)
        np.testing.assert_array_equal(run_graph(int8, features), run_tflite_micro(tflite, features), name)
        trials += with_truth([streamed_case(int8, 2, 16, name, decisions=2)], tflite)
    assert_exact(trials, tmp_path, EVERY_PATH[:1])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_can_be_written_to_onnx(name):
    """Or a model that trained and compressed would fail at its export."""
    more = {
        "where": (X, 0.5),
        "threshold": (0.4, 2.0),
        "clamp": (None, 0.5),
        "clamp_min": (0.5,),
        "clamp_max": (0.5,),
    }
    formula = name, X, *more.get(name, (0.5,) * (name in BINARY))
    x, file = torch.linspace(0.1, 0.9, 8), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            Forward(lambda m, x: compute(formula, x)), (x,), file, opset_version=OPSET, dynamo=False
        )
    session = onnxruntime.InferenceSession(file.getvalue())
    np.testing.assert_allclose(
        session.run(None, {session.get_inputs()[0].name: x.numpy()})[0], compute(formula, x), atol=1e-5
    )


@pytest.mark.parametrize(
    ("layer", "complaint"),
    [
        (nn.BatchNorm1d(3, track_running_stats=False), r"'1' \(BatchNorm1d\).*statistics from the batch"),
        (nn.ConvTranspose1d(3, 3, 2), "ConvTranspose1d.*cannot upsample"),
        (Forward(lambda m, x: F.dropout(x)), "stays random"),
        (Forward(lambda m, x: x + torch.randn(3, 64)), r"'1' \(Forward: randn\).*stays random"),
        (Forward(lambda m, x: x.sort(2)[0]), "does not rank values"),
        (Forward(lambda m, x: x.repeat(1, 1, 64).softmax(2)), "over 4,096 values; the limit is 4,095"),
        (Forward(lambda m, x: torch.fft.rfft(x).abs()), "no Fourier transform"),
        (
            Forward(lambda m, x: m.lstm(x)[1][1][0].relu(), lstm=nn.LSTM(64, 4, batch_first=True)),
            "cell state",
        ),
        (Forward(lambda m, x: x if x.sum() > 0 else -x), r"layer '1' \(Forward\): it branches"),
        (Forward(lambda m, x: x - x.mean(0)), "across the batch"),
        (Forward(lambda m, x: x.log()), "not finite"),
        (nn.Linear(9, 2), r"shape \(batch, 3, 64\), in layer '1' \(Linear\)"),
    ],
)
def test_what_cannot_run_on_the_device_is_refused_by_name(layer, complaint, capfd):
    with pytest.raises(InputError, match=complaint):
        lower(nn.Sequential(nn.Conv1d(3, 3, 1), layer, nn.Flatten()), SIGNAL)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("then", [nn.Identity(), nn.Tanh()])
def test_the_pieces_of_an_uneven_pool_are_flattened_without_an_operator_for_each_channel(then):
    model = nn.Sequential(nn.Conv1d(3, 128, 5), nn.ELU(), nn.MaxPool1d(4, 4, padding=2), nn.Flatten(), then)
    model.append(nn.Linear(128 * 16, 2))
    graph, features = lower(model, SIGNAL), random_features(SIGNAL, 4)
    assert len(graph.ops) < 20
    np.testing.assert_allclose(run_float(graph, features), torch_logits(model, features), atol=1e-5)


def test_one_refusal_names_every_layer_that_cannot_run_and_what_to_use_instead():
    def forward(m, x):
        x = m.block.wider(m.wide(m.memory(x.transpose(1, 2))[0].transpose(1, 2)))
        return m.head(x.mean(2))

    block = nn.ModuleDict({"wider": nn.ConvTranspose1d(8, 8, 2)})
    layers = {"memory": nn.GRU(3, 8, batch_first=True), "wide": nn.ConvTranspose1d(8, 8, 2)}
    with pytest.raises(InputError) as refusal:
        lower(Forward(forward, block=block, head=nn.Linear(8, 2), **layers), SIGNAL)
    _, recurrent, upsampling = str(refusal.value).splitlines()
    assert re.search(r"'memory' \(GRU\): .* Use nn.LSTM", recurrent)
    assert re.search(r"'wide' \(ConvTranspose1d\), layer 'block.wider' .* Pool the longer branch", upsampling)
