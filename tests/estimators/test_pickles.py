import copy
import dataclasses
import pickle
import pickletools
import threading
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest
import sklearn
from sklearn.base import clone

import nsktr_jax as nk
from nsktr_jax.estimators.saving import migrations, schema
from processes import start
from released_spectra import draw

RELEASE = Path(__file__).parents[1] / "fixtures" / "release_3"
X, Y, _, _ = draw(60, 1)
COPIERS = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


class Guarded(nk.KruskalRegressor):
    """A user's subclass, with a parameter of its own and an attribute that cannot be pickled."""

    def __init__(self, history="mine"):
        super().__init__(1, nk.Penalty(ridge=0.01))
        self.history = history
        self.lock = threading.Lock()

    def __getstate__(self):
        return {name: value for name, value in super().__getstate__().items() if name != "lock"}

    def __setstate__(self, state):
        super().__setstate__(state)
        self.lock = threading.Lock()


def modules_named(value, dumps=pickle.dumps):
    """Protocol 2 spells out the module of every class and function."""
    return {argument.split()[0] for code, argument, _ in pickletools.genops(dumps(value, 2)) if code.name == "GLOBAL"}


@pytest.mark.parametrize("path", sorted(RELEASE.glob("*.pickle")), ids=lambda path: path.stem)
def test_a_new_pickle_names_no_module_that_could_move(path):
    named = modules_named(pickle.loads(path.read_bytes()))
    assert {module for module in named if module.startswith(("nsktr_jax", "equinox"))} == {"nsktr_jax"}


def test_a_scripts_subclass_names_its_base_by_the_top_module():
    class Mine(nk.KruskalRegressor):
        pass

    assert {name for name in modules_named(Mine(3), cloudpickle.dumps) if "nsktr" in name} == {"nsktr_jax"}
    found = pickle.loads(cloudpickle.dumps(Mine(3)))
    assert type(found).__name__ == "Mine" and found.rank == 3


@pytest.mark.parametrize("copier", COPIERS)
def test_a_subclass_keeps_all_that_was_set_on_it(copier):
    with sklearn.config_context(enable_metadata_routing=True):
        model = Guarded("given").set_fit_request(covariates=True).fit(X, Y[:, 0])
        model.friends = [model]
        found = copier(model)
        for twin in (found, clone(found)):
            assert twin.get_metadata_routing().fit.requests["covariates"] is True
    assert type(found) is Guarded and vars(found).keys() == vars(model).keys() and found.history == "given"
    assert found.friends[0] is (model if copier is copy.copy else found)
    np.testing.assert_array_equal(found.history_, model.history_)
    np.testing.assert_array_equal(found.predict(X), model.predict(X))


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("leaf", [-2.5, True, "spec"])
def test_a_pytree_is_copied_whatever_its_leaves(copier, leaf):
    tree = jax.tree.map(lambda _: leaf, nk.Penalty(terms=[nk.SCAD(1), nk.Prior(1, 1, 1, 1)]))
    assert jax.tree.flatten(copier(tree)) == jax.tree.flatten(tree)


def test_the_schema_lists_every_field_parameter_and_fitted_attribute():
    for name, kind in schema.CLASSES.items():
        held = [field.name for field in dataclasses.fields(kind)] if name in schema.PYTREES else vars(kind())
        assert {*held} <= {*schema.ENTRIES[name].values()}, name
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)).fit(X, Y[:, 0])
    assert {*vars(model)} <= {*schema.ENTRIES["KruskalRegressor"].values()}
    recipe = nk.Preparation().fit(X).recipe_
    state = schema.to_state("Preparation", {"recipe_": recipe})["recipe"]
    assert {field.name for field in dataclasses.fields(recipe)} - state.keys() == {"layout"}


def test_a_newer_pickle_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        nk._restore(99, "Penalty", {})


def test_the_table_of_old_modules_has_every_name_in_the_releases_pickles():
    class Checking(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("nsktr_jax"):
                assert name in migrations._OLD_MODULES[module.removeprefix("nsktr_jax.")]
            return super().find_class(module, name)

    for path in RELEASE.parent.glob("release_*/*.pickle"):
        with open(path, "rb") as file:
            Checking(file).load()


def test_an_old_module_is_found_by_a_process_that_has_not_imported_the_package():
    script = r"import pickle; assert pickle.loads(b'cnsktr_jax.solve.group\nGroup\n.').__name__ == 'Group'"
    assert start(script).wait() == 0
