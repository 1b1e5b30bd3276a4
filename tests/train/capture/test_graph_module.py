import json

import numpy as np
import onnxruntime
import pytest
import torch
from user_models import MODELS, build, float_graph, random_features, saved_as_onnx, torch_logits

from preictal.core.records import plain
from preictal.export.onnx_files import as_float_input
from preictal.train.capture.graph_module import GraphModule
from preictal.train.capture.resizing import resized


@pytest.mark.parametrize("name", MODELS)
def test_a_graph_that_is_stored_as_data_computes_the_same_in_torch_and_in_onnx(name, tmp_path):
    model, shape = build(name)
    module, features = GraphModule(float_graph(name)), random_features(shape, 4)
    opened = GraphModule.from_record(json.loads(json.dumps(plain(module.record()))))
    opened.load_state_dict(module.state_dict())
    wanted, inputs = torch_logits(model, features), as_float_input(features)
    np.testing.assert_allclose(torch_logits(GraphModule(opened.float_graph()), features), wanted, atol=1e-5)
    session = onnxruntime.InferenceSession(saved_as_onnx(opened, tmp_path / "model.onnx", inputs.shape[1:]))
    np.testing.assert_allclose(session.run(None, {"x": inputs})[0], wanted, atol=1e-5)


def test_a_stored_graph_that_ends_in_a_mean_takes_a_longer_window():
    model, longer = build("residual")[0], (1, 1, 96, 3)
    x = torch.randn(2, 3, 96)
    with torch.no_grad():
        np.testing.assert_allclose(
            GraphModule(resized(float_graph("residual"), longer))(x), model(x), atol=1e-5
        )
