"""`layer_profile` measures each layer where the model calls it, and leaves the model alone."""

import copy
import pickle

import numpy as np
import pytest

torch = pytest.importorskip("torch")
nn = torch.nn

from metricgcb.torch import layer_profile  # noqa: E402


class Square(nn.Module):
    def forward(self, x, scale=1.0):
        return scale * x**2


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.unused = nn.Embedding(5, 4), nn.Tanh()
        self.blocks = nn.ModuleList([Square(), nn.MultiheadAttention(4, 1, batch_first=True)])
        self.by_token = nn.Tanh()

    def forward(self, tokens, scale):
        x = self.blocks[0](self.embed(tokens), scale=scale)
        x = self.blocks[1](x, x, x)[0]
        return self.by_token(self.blocks[0](x).flatten(0, 1))


def test_each_layer_is_searched_about_the_input_that_it_receives():
    """The second ReLU has no kink in reach, and the first works in place."""
    shift = nn.Linear(1, 1)
    shift.weight.data.fill_(1), shift.bias.data.fill_(5)
    model = nn.Sequential(nn.ReLU(inplace=True), shift, nn.ReLU(), Square())
    inputs = torch.tensor([[0.0], [-3.0]])
    profile = layer_profile(model, inputs, 0.5, rng=0, max_evals=200)
    assert profile.names == ("0", "1", "2", "3")
    np.testing.assert_allclose(profile.values, [[1, 0], [0, 0], [0, 0], [1, 1]], rtol=5e-3)
    assert 4.5 <= profile["3"].witnesses[1].x[0] <= 5.5
    assert inputs.tolist() == [[0], [-3]]
    assert repr(pickle.loads(pickle.dumps(profile))) == repr(profile)


def test_layers_with_more_than_a_tensor_are_handled_or_skipped_with_the_reason():
    torch.manual_seed(0)
    inputs = {
        "tokens": torch.tensor([[0, 1, 2], [3, 4, 0]]),
        "scale": torch.tensor([[[1.0]], [[3]]]),
    }
    profile = layer_profile(Mixed(), inputs, 0.5, rng=0, max_evals=200)
    assert profile.names == ("blocks.0", "blocks.1")
    np.testing.assert_allclose(profile.values[0], [1, 3], rtol=0.02)  # each with its own scale
    assert profile.values[1].all()
    assert profile.notes == {
        "blocks.0": "its other tensor arguments are held fixed; "
        "the first of its 2 calls is measured",
        "blocks.1": "its first output is measured",
    }
    assert "no floating-point input" in profile.skipped["embed"]
    assert "did not call it" in profile.skipped["unused"]
    assert "first axis does not count" in profile.skipped["by_token"]
    with pytest.raises(KeyError, match="did not call it"):
        profile["unused"]


def test_a_cache_is_left_out_and_a_layer_that_mixes_rows_is_skipped():
    class Cached(nn.Module):
        def forward(self, x, cache):
            if cache is not None:
                cache.add(len(x))
            return x**2

    class Centred(nn.Module):
        def forward(self, x):
            return x - x.mean(0)

    class Model(nn.Sequential):
        def forward(self, x):
            return self[1](self[0](x, sizes))

    sizes = set()
    profile = layer_profile(Model(Cached(), Centred()), torch.eye(2), 0.5, rng=0, max_evals=100)
    assert sizes == {2}
    assert profile.names == ("0",)
    assert "other rows" in profile.skipped["1"]


def test_an_encoder_with_a_padding_mask_and_an_lstm_with_a_state():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(4, 3, batch_first=True)

        def forward(self, x):
            return self.lstm(x, (torch.randn(1, len(x), 3), torch.randn(1, len(x), 3)))

    torch.manual_seed(0)
    x, mask = torch.randn(2, 3, 4), torch.tensor([[0, 0, 0], [0, 0, 1]]).bool()
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1)
    for model, inputs in (encoder, {"src": x, "src_key_padding_mask": mask}), (Recurrent(), x):
        profile = layer_profile(model, inputs, 0.5, rng=0, max_evals=60)
        assert not profile.skipped
        assert profile.values.shape == (1, 2)
        assert profile.values.all()


def test_a_layer_that_fails_costs_the_others_nothing():
    class ThroughNumpy(nn.Module):
        def forward(self, x):
            return torch.from_numpy(x.numpy() ** 2)

    profile = layer_profile(nn.Sequential(ThroughNumpy(), Square()), torch.ones(1, 1), 0.5, rng=0)
    assert profile.names == ("1",)
    assert profile.skipped["0"].startswith("RuntimeError")


def test_the_model_is_left_as_it_was_and_its_hooks_count():
    model = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout(), nn.Identity(), nn.Linear(2, 2).eval())
    model[2].register_forward_pre_hook(lambda _, args: (args[0] + 10,))
    model[2].register_forward_hook(lambda *call: call[2] ** 2)
    state = copy.deepcopy(model.state_dict())
    profile = layer_profile(model, torch.zeros(3, 2), 0.5, [model[2], "1", "0"], 0, max_evals=200)
    np.testing.assert_allclose(profile.values[:, 0], [1, 0, 0], rtol=0.02)
    assert abs(profile["2"].witnesses[0].x).max() <= 0.5
    assert [layer.training for layer in model] == [True, True, True, False]
    hooks = [len(layer._forward_hooks) + len(layer._forward_pre_hooks) for layer in model]
    assert hooks == [0, 0, 2, 0]
    assert all(torch.equal(state[name], value) for name, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())


def test_an_override_of_train_is_obeyed_and_undone_and_a_lazy_layer_keeps_its_size():
    class Noisy(nn.Module):
        def train(self, mode=True):
            self.level = float(mode)
            return super().train(mode)

        def forward(self, x):
            return x * x + self.level * torch.randn_like(x)

    model = nn.Sequential(Noisy(), Noisy(), nn.LazyLinear(2)).train()
    model[1].eval()
    profile = layer_profile(model, torch.zeros(2, 1), 0.5, ["0"], 0, max_evals=100)
    np.testing.assert_allclose(profile.values, 1, rtol=1e-3)
    assert (model[0].level, model[1].level, model[2].in_features) == (1, 0, 1)


def test_ctrl_c_keeps_the_layers_that_are_done():
    class Interrupts(nn.Module):
        def forward(self, x):
            if x.requires_grad:
                raise KeyboardInterrupt
            return x

    model = nn.Sequential(Square(), Interrupts(), Square())
    profile = layer_profile(model, torch.zeros(2, 1), 0.5, rng=0, max_evals=100)
    assert profile.interrupted
    np.testing.assert_allclose(profile.values[0], 1, rtol=1e-3)
    assert profile.skipped == {"2": "Ctrl-C came first"}
    assert model.training


def test_after_ctrl_c_the_other_inputs_of_a_masked_layer_are_not_reached():
    class InterruptsOnce(nn.Module):
        pressed = False

        def forward(self, x, mask):
            if x.requires_grad and not self.pressed:
                InterruptsOnce.pressed = True
                raise KeyboardInterrupt
            return mask * x * x

    model, inputs = InterruptsOnce(), (torch.zeros(3, 1), torch.tensor([[1.0], [2], [3]]))
    profile = layer_profile(model, inputs, 0.5, [model], 0, max_evals=100)
    assert profile.interrupted
    assert np.isinf(profile[""].noise[1:]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": torch.tanh}, "model must be"),
        ({"inputs": np.zeros((2, 2))}, "inputs must be a tensor"),
        ({"inputs": torch.tensor([[0, 0], [0, np.nan]])}, r"inputs\[1\] holds NaN"),
        ({"layers": ["0", "7"]}, r"layers\[1\], '7', is not a submodule"),
        ({"layers": []}, "layers is empty"),
        ({"radius": -1}, "radius"),
        ({"max_evals": 1}, "max_evals"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"model": nn.Sequential(nn.Tanh()), "inputs": torch.zeros(2, 2), "radius": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        layer_profile(**arguments | change)
