"""The manual has an entry for everything public, and none for what does not exist."""

import inspect
import re
import tomllib

import pytest
import torch

import fedmix
import fedmix.flower
from fedmix.federation.settings import Settings
from fedmix.flower.options import OPTIONS, settings_from
from tests.support import PROJECT, SAMPLES, shops


def section(page, heading):
    text = (PROJECT / "docs" / page).read_text()
    return re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", text, re.M | re.S)[1]


def entries(page, heading):
    """The name with which each piece of code begins, in the first column of a section's tables."""
    cells = re.findall(r"^\|([^|]*)\|", section(page, heading), re.M)
    return set(re.findall(r"`\.?([\w.-]+)[^`]*`", " ".join(cells)))


def members(value, base=object):
    return {name for name in set(dir(value)) - set(dir(base())) if not name.startswith("_")}


@pytest.fixture(scope="module")
def model():
    return fedmix.load(SAMPLES / "model-1.fedmix")


def test_the_options_of_fit():
    named = inspect.signature(fedmix.fit).parameters.keys() - {
        "x",
        "y",
        "clients",
        "strategy_options",
    }
    assert entries("reference.md", "fit") == named


@pytest.mark.parametrize("function", [fedmix.fit, fedmix.flower.FedMix])
def test_a_signature_spells_out_every_setting_with_its_default(function):
    parameters = inspect.signature(function).parameters
    assert settings_from({name: parameters[name].default for name in OPTIONS}) == Settings()


def test_the_members_of_a_model(model):
    others = {"model", "fedmix.load"}
    assert entries("reference.md", "Model") == members(model, torch.nn.Module) | others


def test_the_members_of_a_posterior(model):
    assert entries("reference.md", "Posterior") == members(model.posterior(shops()[:4], "sales"))


def test_the_names_for_flower():
    strategy = {"start", "model", "report"}
    assert entries("reference.md", "fedmix.flower") == {*fedmix.flower.__all__, *strategy}
    assert strategy <= set(vars(fedmix.flower.FedMix))


def test_the_packages_own_names():
    text = (PROJECT / "docs" / "reference.md").read_text()
    headings = set(re.findall(r"^## (\w+)$", text, re.M))
    assert set(fedmix.__all__) <= set(re.findall(r"`fedmix\.(\w+)", text)) | headings


def test_the_keys_of_the_run_config():
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    assert entries("deployment.md", "Run config") == project["tool"]["flwr"]["app"]["config"].keys()


@pytest.mark.parametrize(
    "page", [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings}
