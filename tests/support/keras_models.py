"""Small Keras CNNs through the stock converter."""

from functools import cache

import numpy as np


@cache
def convert(shape, build, batch_size=None, quantize="full", edges="int8"):
    """`build(layers, x)` gives the model's output. `quantize` is full, hybrid or none.

    `edges` is the type of the input and the output.
    """
    import tensorflow as tf

    tf.keras.utils.set_random_seed(0)
    source = tf.keras.Input(shape, batch_size=batch_size)
    model = tf.keras.Model(source, build(tf.keras.layers, source))
    rng = np.random.default_rng(0)
    for weight in model.weights:
        if len(weight.shape) == 1:  # biases and batch norms start as zeros and ones, and would vanish
            weight.assign(weight.numpy() + rng.uniform(0, 0.3, weight.shape))
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    if quantize != "none":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if quantize == "full":
        converter.representative_dataset = lambda: (
            [rng.normal(size=(1, *shape)).astype("f")] for _ in range(8)
        )
        converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
        converter.inference_input_type = converter.inference_output_type = tf.as_dtype(edges)
    return converter.convert()


def _chain(x, *layers):
    for layer in layers:
        x = layer(x)
    return x


def conv1d(k, x):
    return _chain(
        x,
        k.Conv1D(7, 5, strides=2, activation="relu"),
        k.MaxPooling1D(2),
        k.Conv1D(9, 3, padding="same", activation="relu"),
        k.BatchNormalization(),
        k.AveragePooling1D(2),
        k.GlobalAveragePooling1D(),
        k.Dense(3, activation="softmax"),
    )


def dilated1d(k, x):
    return _chain(
        x,
        k.Conv1D(6, 3, dilation_rate=2, activation="relu"),
        k.Conv1D(5, 4, dilation_rate=3, padding="same", activation="relu"),
        k.Conv1D(5, 3, dilation_rate=4, padding="causal"),
        k.DepthwiseConv1D(3, dilation_rate=2, depth_multiplier=2),
        k.LeakyReLU(),
        k.Flatten(),
        k.Dense(4, activation="sigmoid"),
    )


def branches2d(k, x):
    x = _chain(x, k.ZeroPadding2D(1), k.Conv2D(5, 3, dilation_rate=2), k.ReLU(6))
    y = k.SeparableConv2D(5, 3, padding="same", activation="tanh")(x)
    return _chain(
        k.Concatenate()([k.Add()([x, y]), y]),
        k.Cropping2D(1),
        k.Permute((2, 1, 3)),
        k.AveragePooling2D(3, 2, padding="same"),
        k.GlobalMaxPooling2D(),
        k.Dense(6),
    )


def transformer(k, x):
    """With a class token and positions, which Keras has no layer for."""
    import keras

    class Token(k.Layer):
        def build(self, shape):
            self.token = self.add_weight((1, 1, shape[2]))
            self.positions = self.add_weight((1, shape[1] + 1, shape[2]))

        def call(self, x):
            tokens = keras.ops.tile(self.token, (keras.ops.shape(x)[0], 1, 1))
            return keras.ops.concatenate([tokens, x], 1) + self.positions

    x = Token()(k.Conv1D(12, 4, strides=4)(x))
    normed = k.LayerNormalization()(x)
    return k.Dense(5)((x + k.MultiHeadAttention(2, 6)(normed, normed))[:, 0])


def norms(k, x):
    import keras

    x = _chain(x, k.Conv1D(16, 4, strides=4), k.GroupNormalization(4), k.Dense(8), k.GroupNormalization(-1))
    query, value = keras.ops.split(_chain(x, k.Dense(8), k.RMSNormalization(), k.Dense(12)), 2, axis=2)
    x = k.Attention()([query, value])
    return k.Dense(5)(keras.ops.sum(x * k.Softmax(1)(k.Dense(1)(x)), 1))


MODELS = {
    "transformer": ((48, 3), transformer),
    "norms": ((48, 3), norms),
    "conv1d": ((90, 3), conv1d),
    "dilated1d": ((61, 3), dilated1d),
    "branches2d": ((12, 15, 1), branches2d),
}
