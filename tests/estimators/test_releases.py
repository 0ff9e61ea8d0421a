"""The model files and pickles that each release made open whole, and answer as they did."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.base import clone

import nsktr_jax as nk
from nsktr_jax.solve.terms import prior
from released_objects import WITH_OWN_CODE, answers, plain_objects
from released_spectra import draw

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(path for path in FIXTURES.glob("release_*/*") if path.stem not in ("answers", "objects"))

pytestmark = pytest.mark.filterwarnings("ignore:A nonlinear model needs")


def opened(path):
    return nk.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


def assert_answers(path, model):
    if path.parts[-2:] == ("release_1", "command.npz"):
        # That release's `load` left preparing to the caller.
        model.preparation_ = None
    found = answers(path.stem, model)
    with np.load(path.with_name("answers.npz")) as said:
        expected = {key: said[key] for key in said if key.startswith(f"{path.stem}.")}
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        if values.dtype.kind == "f":
            np.testing.assert_allclose(found[key], values, rtol=1e-6, atol=1e-9, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], values, key)


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_model_answers_as_it_did_in_either_container(path, tmp_path):
    assert_answers(path, opened(path))
    assert_answers(path, pickle.loads(pickle.dumps(opened(path))))
    if path.stem not in WITH_OWN_CODE:
        nk.save(opened(path), tmp_path / "again.npz")
        assert_answers(path, nk.load(tmp_path / "again.npz"))
    assert repr(clone(opened(path))) == repr(opened(path))


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
@pytest.mark.parametrize("release", [1, 2, 3])
def test_an_old_model_opens_with_its_rows(release, suffix):
    model, y = opened(FIXTURES / f"release_{release}/command.{suffix}"), draw(60, 1)[1][:, 0]
    np.testing.assert_allclose(model.metadata_["observed"], y, rtol=1e-6)
    assert np.corrcoef(model.cv_decision_, y)[0, 1] > 0.8


@pytest.mark.parametrize("release", [1, 2, 3])
def test_other_public_objects_open(release):
    objects = opened(FIXTURES / f"release_{release}/objects.pickle")
    for found in (objects, pickle.loads(pickle.dumps(objects))):
        for name, wanted in plain_objects(release).items():
            if hasattr(wanted, "get_params"):
                assert type(found[name]) is type(wanted) and vars(found[name]) == vars(wanted)
            else:
                assert jax.tree.structure(found[name]) == jax.tree.structure(wanted)
                np.testing.assert_equal(jax.tree.leaves(found[name]), jax.tree.leaves(wanted))
        with np.load(FIXTURES / f"release_{release}/answers.npz") as said:
            for name in ["fit"] if release == 1 else ["fit", "fit_cv"]:
                np.testing.assert_allclose(found[name].model(draw(12, 2)[0]), said[f"{name}.predict"], atol=1e-4)
                leaves = jax.tree.leaves(found[name])
                for key in (key for key in said if key.startswith(f"{name}.leaf")):
                    assert any(np.array_equal(leaf, said[key]) for leaf in leaves), key


@pytest.mark.parametrize("name", ["release_2/averaged.npz", "release_3/averaged.npz", "release_3/averaged.pickle"])
def test_priors_keep_their_meaning_when_the_search_lists_them_in_another_order(name, tmp_path, monkeypatch):
    def priors(model):
        described = [penalty.terms[0].description for penalty in model.penalty_]
        assert described == max(model._parts[0], key=lambda part: part["share"])["priors"]
        return described

    model = opened(FIXTURES / name)
    before, pickled = priors(model), pickle.dumps(model)
    nk.save(model, tmp_path / "again.npz")
    rotated = [*prior.KINDS[1:], prior.KINDS[0]]
    monkeypatch.setattr(prior, "_INDICES", {name: index for index, name in enumerate(rotated)} | {"given": -1})
    assert priors(opened(FIXTURES / name)) == before
    assert priors(nk.load(tmp_path / "again.npz")) == priors(pickle.loads(pickled)) == before
