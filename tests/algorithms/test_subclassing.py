"""What a subclass declares, and what a caller passes, takes effect or is refused."""

from typing import ClassVar

import pytest

from agents import assert_same_state, small
from sb3_rws import TD3BC_RWS, RWSReplayBuffer
from sb3_rws.settings import Positive
from toys import Untouchable


def cloning_with(reduce):
    class Own(TD3BC_RWS):
        def actor_loss(self, batch):
            return reduce(self, batch, (self.actor(batch.inputs) - batch.actions).square().sum(dim=1))

    return Own


def test_a_flat_loss_is_weighted_as_a_column_is(data):
    flat = cloning_with(lambda self, batch, losses: self.weighted_mean("cloning", batch, losses))
    column = cloning_with(lambda self, batch, losses: self.weighted_mean("cloning", batch, losses[:, None]))
    assert_same_state(small(flat, data).learn(3), small(column, data).learn(3))


@pytest.mark.parametrize(
    ("reduce", "reason"),
    [
        (lambda self, batch, losses: self.weighted_mean("cloning", batch, losses.mean()), r"has the shape \(\)"),
        (lambda self, batch, losses: self.weighted_mean("cloning", batch, losses[None]), r"has the shape \(1, 64\)"),
        (lambda self, batch, losses: self.weighted_mean("clone", batch, losses), "not 'clone'"),
    ],
    ids=["a mean", "a row", "a misspelt term"],
)
def test_a_loss_that_would_lose_its_weights_is_refused(data, reduce, reason):
    with pytest.raises(ValueError, match=reason):
        small(cloning_with(reduce), data).learn(1)


def test_an_annotation_that_is_text_still_makes_a_setting(data):
    class Own(TD3BC_RWS):
        temperature: "Positive" = 1.0
        helper: "OnlyForTypeCheckers"  # noqa: F821

    assert small(Own, data, temperature=0.5).config.temperature == 0.5
    with pytest.raises(ValueError, match="temperature must be a number above 0"):
        small(Own, data, temperature=-1)


class Counting(RWSReplayBuffer):
    pass


def test_a_subclass_declares_its_rate_its_networks_and_its_buffer(data, tmp_path):
    class Own(TD3BC_RWS):
        learning_rate, replay_buffer_class = 3e-4, Counting
        policy_kwargs: ClassVar = {"net_arch": [5]}

    Own("MultiInputPolicy", Untouchable(), dataset=data).save(tmp_path / "model")
    model = TD3BC_RWS.load(tmp_path / "model", Untouchable(), dataset=data).learn(2)
    assert (model.actor.optimizer.param_groups[0]["lr"], model.actor.body[0].out_features) == (3e-4, 5)
    assert type(model.replay_buffer) is Counting
    assert model.replay_buffer.sample(64).weights.std() > 0


@pytest.mark.parametrize("name", ["seed", "dataset", "compute_reward", "verbose"])
def test_an_attribute_that_the_constructor_would_hide_is_refused(data, name):
    with pytest.raises(TypeError, match=f"Own.{name} would have no effect"):
        small(type("Own", (TD3BC_RWS,), {name: 1}), data)


@pytest.mark.parametrize(("name", "hint"), [("features_extractor_class", "picture_encoder"), ("netarch", "mean 'net_arch'")])
def test_an_unknown_option_of_the_policy_is_refused_with_what_to_use(data, name, hint):
    with pytest.raises(TypeError, match=f"no option '{name}'.*{hint}"):
        small(TD3BC_RWS, data, policy_kwargs={name: None})
