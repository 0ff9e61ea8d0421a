import base64
import csv
import dataclasses
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
import tifffile
from sklearn import metrics

import nsktr_jax as nk
from nsktr_jax.cli.outputs import write_csv
from nsktr_jax.evaluation.scores import Score, score
from nsktr_jax.report.record import Record


def table(text):
    return list(csv.reader(io.StringIO(text, newline="")))


@pytest.fixture
def model(tmp_path):
    return tmp_path / "model.npz"


def test_a_model_from_python_predicts_several_targets(nsktr, planted, leaves, model, tmp_path):
    nk.save(estimator := planted(outputs=2), model)
    expected = estimator.predict(leaves.X)
    observed = expected + [3, 4]
    observed[0] = np.nan
    np.savez(tmp_path / "data.npz", X=leaves.X, y=observed)
    result = nsktr("predict", model, tmp_path / "data.npz")
    header, *rows = table(result.stdout)
    assert header == ["id", "y0", "y1", "y0_observed", "y1_observed"]
    cells = [[float(cell or "nan") for cell in row] for row in rows]
    np.testing.assert_allclose(cells, np.column_stack([np.arange(60), expected, observed]))
    assert re.search(r"y0: RMSE 3, .*\(59 samples\)\ny1: RMSE 4, ", result.stderr)


def with_record(estimator, record):
    estimator.metadata_ = record.to_metadata(nk.Preparation().fit(np.ones((1, *estimator.models_[0].shape))))
    return estimator


@pytest.mark.parametrize(
    ("targets", "covariates", "options"),
    [
        (["protein", "oil"], ["a", "b"], []),
        (["protein", "oil"], ["a", "b"], ["--covariate=b", "--covariate=a", "--target=oil", "--target=protein"]),
        (["Y20", "Y21"], ["C0", "C1"], []),
        (["fat", "ash"], ["c", "d"], ["--covariate=a", "--covariate=b", "--target=Y2"]),
    ],
)
def test_a_data_sets_arrays_are_read_as_at_fit(nsktr, planted, model, tmp_path, targets, covariates, options):
    """The arrays with the default names hold something else."""
    rng, estimator = np.random.default_rng(0), planted(outputs=2)
    slopes = np.array([1.0, -9.0])
    estimator.models_ = [dataclasses.replace(one, covariate_coef=slopes) for one in estimator.models_]
    nk.save(with_record(estimator, Record(targets, covariate_names=covariates)), model)
    X, (Y, C, others) = rng.normal(size=(9, 4, 3, 6)), rng.normal(size=(3, 9, 2))
    arrays = {"Y2": Y, "protein": Y[:, 0], "oil": Y[:, 1], "C": C, "a": C[:, 0], "b": C[:, 1]}
    np.savez(data := tmp_path / "data.npz", X=X, y=others, covariates=others, **arrays)
    _, *rows = table(nsktr("predict", model, data, *options).stdout)
    np.testing.assert_allclose(np.array(rows, float)[:, 1:], np.hstack([estimator.predict(X, covariates=C), Y]))


def test_other_samples_of_a_data_set_are_not_scored_against_the_training_targets(nsktr, planted, model, tmp_path):
    nk.save(with_record(planted(), Record(["protein"])), model)
    X, Xtest = np.random.default_rng(0).normal(size=(2, 9, 4, 3, 6))
    np.savez(data := tmp_path / "data.npz", X=X, Xtest=Xtest, protein=np.arange(9.0))
    assert table(nsktr("predict", model, data).stdout)[0] == ["id", "prediction", "observed"]
    assert table(nsktr("predict", model, data, "--variable", "Xtest").stdout)[0] == ["id", "prediction"]


def test_a_model_whose_preparation_was_taken_off_predicts_arrays(nsktr, planted, leaves, model, tmp_path):
    estimator = planted()
    estimator.preparation_ = None
    nk.save(estimator, model)
    np.save(data := tmp_path / "X.npy", leaves.X)
    _, *rows = table(nsktr("predict", model, data).stdout)
    np.testing.assert_allclose(np.array(rows, float)[:, 1], estimator.predict(leaves.X))
    assert "Only a scene has a map" in nsktr("predict", model, data, "--out", tmp_path / "p.png", code=1).stderr
    assert not (tmp_path / "p.png").exists()


@pytest.mark.parametrize("shape", [(4, 3, 6), (4, 3)])
@pytest.mark.parametrize("name", ["leaf.npy", "leaf.npz", "leaf.mat", "leaf.tif"])
def test_one_cube_is_told_from_a_data_set(nsktr, planted, model, tmp_path, shape, name):
    nk.save(estimator := planted(shape), model)
    cube, path = np.random.default_rng(0).normal(size=shape), tmp_path / name
    layout = {"planarconfig": "contig"} if len(shape) == 3 else {}
    {
        ".npy": lambda: np.save(path, cube),
        ".npz": lambda: np.savez(path, X=cube),
        ".mat": lambda: scipy.io.savemat(path, {"image": cube}),
        ".tif": lambda: tifffile.imwrite(path, cube, photometric="minisblack", **layout),
    }[path.suffix]()
    [_, (identifier, value)] = table(nsktr("predict", model, path).stdout)
    assert (identifier, float(value)) == ("leaf", pytest.approx(np.vdot(cube, estimator.coef_) + 0.5))


def test_predict_names_mistakes_and_spares_its_inputs(nsktr, planted, leaves, model, tmp_path):
    nk.save(planted((4, 3, 5)), model)
    np.savez(unnamed := tmp_path / "unnamed.npz", images=leaves.X[..., :5])
    saved = model.read_bytes()
    for arguments, cause in [
        ((model, leaves.folder), "00000.hdr has shape (4, 3, 6)"),
        ((model, unnamed), "It holds: images"),
        ((model, leaves.table), "holds no matrix or spectrum"),
        ((unnamed, model), "not an nsktr model"),
        ((model, leaves.folder, "--probabilities"), "needs a classifier"),
        ((model, leaves.folder, "--out", model), "would overwrite"),
    ]:
        assert cause in nsktr("predict", *arguments, code=1).stderr
    assert "would overwrite" in nsktr("report", model, "--out", model, code=1).stderr
    assert model.read_bytes() == saved
    assert len(table(nsktr("predict", model, unnamed, "--variable", "images").stdout)) == 61


def test_classes_and_their_probabilities(nsktr, planted, model, tmp_path):
    nk.save(estimator := planted(outputs=3, classes=["=1+1", "b,c", "é"]), model)
    np.save(tmp_path / "X.npy", X := np.random.default_rng(0).normal(size=(20, 4, 3, 6)))
    header, *rows = table(nsktr("predict", model, tmp_path / "X.npy", "--probabilities").stdout)
    assert header == ["id", "prediction", "probability_=1+1", "probability_b,c", "probability_é"]
    assert [row[1] for row in rows] == [label.replace("=", "'=") for label in estimator.predict(X)]
    assert {row[1] for row in rows} == {"'=1+1", "b,c", "é"}
    np.testing.assert_allclose(np.array(rows)[:, 2:].astype(float), estimator.predict_proba(X))


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    changed = {"=A1": "'=A1", "-1+A1": "'-1+A1", " @x": "' @x", "+x": "'+x", "a;=B2": "a;'=B2"}
    kept = ["-1", "-2.5e-3", -4.5, "a-b", "-", "two\rlines", "00042"]
    write_csv(tmp_path / "out.csv", list(changed), [kept])
    assert table((tmp_path / "out.csv").read_bytes().decode()) == [[*changed.values()], [*map(str, kept)]]


@pytest.mark.parametrize("seed", range(3))
def test_scores_equal_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    (y, guess), weights = rng.normal(size=(2, 40)), rng.uniform(size=40)
    labels, chosen = rng.integers(3, size=(2, 40))
    numeric = {"y_true": y, "y_pred": guess, "sample_weight": weights}
    classes = {"y_true": labels, "y_pred": chosen, "sample_weight": weights}
    found = [
        *score(nk.KruskalRegressor(loss="quantile", quantile=0.8), ["y"], y, guess, weights),
        score(nk.KruskalRegressor(loss="huber"), ["y"], y, guess, weights)[1],
        *score(nk.KruskalClassifier(class_weight="balanced"), ["y"], labels * 1.0, chosen.astype(str), weights),
    ]
    assert [result.value for result in found] == pytest.approx(
        [
            metrics.root_mean_squared_error(**numeric),
            metrics.mean_pinball_loss(**numeric, alpha=0.8),
            metrics.mean_absolute_error(**numeric),
            metrics.accuracy_score(**classes),
            metrics.balanced_accuracy_score(**classes),
        ]
    )
    assert found[-1].baseline == pytest.approx(1 / 3)


def test_the_report_keeps_labels_as_text(nsktr, planted, model):
    name, labels = '"><script>x()</script>', ["$\\nosuch$", "<b>小麦\x07"]
    estimator = planted((5,), classes=labels)
    estimator.cv_decision_ = np.array([-1.0, 1.0])
    scores = [Score(name, "accuracy", 1.0, 0.5, "the largest class")]
    record = Record([name], observed=np.array(labels), scores=scores, settings={"data": name})
    nk.save(with_record(estimator, record), model)
    assert "Warning" not in nsktr("report", model).stderr

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(model.with_suffix(".html").read_text("utf-8"))
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert texts.count(name) == 3
    sources = [
        attributes["src"].removeprefix("data:image/svg+xml;base64,") for _, attributes in tags if "src" in attributes
    ]
    pictures = [ElementTree.fromstring(base64.b64decode(source, validate=True)) for source in sources]
    assert {"$\\nosuch$", "<b>小麦"} <= {text.strip() for text in pictures[0].itertext()}


def test_the_report_leaves_out_a_confusion_matrix_that_is_too_large_to_draw(nsktr, planted, model, monkeypatch):
    estimator = planted((5,), classes=["a", "b"])
    estimator.cv_decision_ = np.array([-1.0, 1.0])
    scores = [Score("kind", "accuracy", 1.0, 0.5, "the largest class")]
    nk.save(with_record(estimator, Record(["kind"], observed=estimator.classes_, scores=scores)), model)
    for most in (2, 1):
        for module in ("plots.predictions", "report.page"):
            monkeypatch.setattr(f"nsktr_jax.{module}.MOST_CLASSES", most)
        nsktr("report", model)
        assert ("by class" in model.with_suffix(".html").read_text("utf-8")) == (most == 2)


def test_the_report_draws_once_what_classes_share_and_says_what_could_mislead(nsktr, planted, model):
    estimator = planted(outputs=4, classes=["a", "b", "c", "rare"], rank=3)
    rows, columns, _ = (factor[:, [0, 0, 1]] * [1, 1, 0] for factor in estimator.models_[0].factors)
    own = np.random.default_rng(0).random((4, 6, 1)) * [1, -1, 0]
    estimator.models_ = [nk.Kruskal((rows, columns, bands), np.array(0.0)) for bands in own - own.min(0)]
    estimator._joint, estimator.nonneg, estimator.loadings_ = True, True, estimator.coef_ + 1
    estimator._errors = np.where(np.arange(35)[:, None] // 9 == np.arange(4), 0.5, np.nan)
    nk.save(estimator, model)
    nsktr("report", model, "--csv", model.parent)
    page = model.with_suffix(".html").read_text("utf-8")
    for once in (
        "Weights and loadings by row.</",
        "Convergence.</",
        "1 and 2 nearly cancel",
        "were raised",
        "1 is zero",
    ):
        assert page.count(once) == 1, once
    assert page.count("Weights and loading by band.") == 2 * 4 and "always hold rare:" in page

    _, *rows = table((model.parent / "loadings.csv").read_text())
    assert rows[1][:4] == ["y = a", "1", "1", "2"]
    np.testing.assert_array_equal([float(row[-1]) for row in rows], estimator.loadings_.ravel())
    assert len(table((model.parent / "mode_loadings.csv").read_text())) == 1 + 4 * (4 + 3 + 6)
    np.save(samples := model.with_name("X.npy"), np.ones((2, 4, 3, 6)))
    assert "Every set holds 'rare'" in nsktr("predict", model, samples, "--interval", 0.9).stderr


def test_a_model_from_python_has_a_report(nsktr, planted, model):
    nk.save(planted((4, 3, 1), outputs=2), model)
    nsktr("report", model)
    page = model.with_suffix(".html").read_text("utf-8")
    assert "holds no scores" in page and "The model for y1" in page and "piecewise constant (weight 240)" in page
