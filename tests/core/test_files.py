"""Both file formats. The samples in frozen/ must open in every release: never remake them."""

import json
import os
import shutil
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import atrl
from atrl._core import storage
from atrl._core.checksums import checksum
from tests.release import program
from tests.samples import BINOMIAL, SURVEY, assert_same, samples

FROZEN = Path(__file__).parents[1] / "frozen"
READERS = {
    "results_v1.json": atrl.load,
    "results_v2_sources.json": atrl.load,
    "results_v2_subsample.json": atrl.load,
    "results_v3_calibrated.json": atrl.load,
    "target_summary_v1.json": atrl.TargetSummary.load,
    "target_summary_v2.json": atrl.TargetSummary.load,
}
DATA = pd.read_csv(Path(__file__).parents[1] / "reference" / "survey.csv")


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 30, "rng": 0}])
def test_a_loaded_result_is_the_same(estimator, options, tmp_path):
    source, target = (f.set_axis(f.index + 7_700_000) for f in samples(outcome="binary"))
    fit = estimator.from_formula(
        "y ~ x * g + c", source, target, family=BINOMIAL, source_design=SURVEY
    ).fit(**options)
    fit.save(tmp_path / "fit.json")
    loaded = atrl.load(str(tmp_path / "fit.json"))
    for view in (
        lambda r: r.summary(eform=True).as_text(),
        lambda r: r.summary_frame(0.1).to_dict(),
        lambda r: r.cov_params().to_dict(),
        lambda r: r.wald_test_terms().table.to_dict(),
        lambda r: str(r.t_test("x = x:g[T.b]")),
        lambda r: [
            t is None or t.to_csv()
            for t in (r.boot_params, r.imputation_params, r.density_ratio_params)
        ],
    ):
        assert view(loaded) == view(fit)
    loaded.save(tmp_path / "again.json")
    text = (tmp_path / "fit.json").read_text()
    assert (tmp_path / "again.json").read_text() == text
    assert len(text) < 15_000 and " 77000" not in text
    for attempt in (
        lambda: loaded.weights,
        loaded.diagnostics,
        lambda: loaded.predict(source),
        lambda: loaded.sensitivity([0]),
        lambda: loaded.backtest("site"),
        lambda: loaded.validate(source),
    ):
        with pytest.raises(atrl.DataError, match="saved result does not hold"):
            attempt()


def test_version_1_results_open():
    loaded = atrl.load(FROZEN / "results_v1.json")
    fit = atrl.DR.from_formula(
        "y ~ x * g + z", DATA[::2], DATA[1::2].drop(columns="x"), target_design=SURVEY
    ).fit()
    pd.testing.assert_series_equal(loaded.params, fit.params)
    pd.testing.assert_frame_equal(loaded.imputation_params, fit.imputation_params)
    pd.testing.assert_series_equal(loaded.density_ratio_params, fit.density_ratio_params)
    assert (len(loaded.boot_params), loaded.df_resid, loaded.nobs) == (
        20,
        fit.df_resid,
        fit.nobs,
    )
    np.testing.assert_allclose(loaded.bse, loaded.boot_params.std())
    assert list(loaded.wald_test_terms().df_constraints) == [1, 2, 1, 2, 1]
    assert "weights=w, strata=stratum, psu=psu" in str(loaded.summary())


FITS_2 = {
    "sources": program.several,
    "subsample": program.with_subsample,
    "imputations": program.imputations,
}


@pytest.mark.filterwarnings("ignore::atrl.AtrlWarning")
@pytest.mark.parametrize("kind", FITS_2)
def test_version_2_results_open(kind):
    loaded = atrl.load(FROZEN / f"results_v2_{kind}.json")
    fit = FITS_2[kind]()
    pd.testing.assert_frame_equal(loaded.summary_frame(), fit.summary_frame())
    tables = {
        "sources": lambda own: own.sources.tests,
        "subsample": lambda own: own.components().summary_frame(),
        "imputations": lambda own: own.frac_miss_info.to_frame(),
    }
    pd.testing.assert_frame_equal(tables[kind](loaded), tables[kind](fit))
    assert loaded.auxiliary == fit.auxiliary


def test_version_2_cox_results_keep_their_numbers():
    """The estimator has since been corrected, so the file's own text is the reference."""
    path = FROZEN / "results_v2_cox.json"
    loaded, content = atrl.load(path), json.loads(path.read_text())["content"]
    root = np.array(content["root"])
    assert loaded.params.to_dict() == dict(zip(content["names"], content["params"], strict=True))
    np.testing.assert_allclose(loaded.cov_params(), root @ root.T)
    pairs = loaded.t_test_pairwise("sex").result_frame
    np.testing.assert_allclose(pairs.iloc[0, :2].astype(float), loaded.summary_frame().iloc[0, :2])
    assert loaded.auxiliary == ["age"] and "hazard ratio" in str(loaded.summary(eform=True))


FITS_3 = {
    "cox": program.with_competing_event,
    "calibrated": lambda: program.model().fit().calibrate(["hdl", "race", "smoker"]),
    "external": program.adjusted_externally,
}


@pytest.mark.filterwarnings("ignore::atrl.AtrlWarning")
@pytest.mark.parametrize("kind", FITS_3)
def test_version_3_results_open(kind):
    loaded, fit = atrl.load(FROZEN / f"results_v3_{kind}.json"), FITS_3[kind]()
    pd.testing.assert_frame_equal(loaded.summary_frame(), fit.summary_frame())
    assert loaded._reported.family.key == fit._reported.family.key
    if kind == "calibrated":
        pd.testing.assert_frame_equal(loaded.controls.table, fit.controls.table)


def test_version_1_target_summary_opens():
    summary, formula = (
        atrl.TargetSummary.load(FROZEN / "target_summary_v1.json"),
        "y ~ x * z + g + I(z > cut)",
    )
    cut = 0.5  # noqa: F841
    expected = atrl.DR.from_formula(
        formula, DATA[::2], DATA[1::2].drop(columns="x"), target_design=SURVEY
    ).fit()
    assert_same(atrl.DR.from_formula(formula, DATA[::2], summary).fit(), expected, 1e-8)


SETTINGS = SimpleNamespace(cut=0.5)
FORMULA_2 = "y ~ x + z + I(z > SETTINGS.cut) + I(grade >= 'b')"
AUXILIARY_2 = ["bent(v)", "site"]


def bent(values):
    return np.maximum(values - 2.5, 0) ** 2


def samples_2():
    """Give data with a rare level, an order of categories, and gaps."""
    row = np.arange(len(DATA))
    data = DATA.assign(
        grade=pd.Categorical(DATA.g, list("cab"), ordered=True),
        v=np.where(row % 7 == 0, np.nan, row % 11 / 2),
        site=np.where((row < 8) | (row % 6 == 0), "outpost", "town"),
    )
    return data[::2], data[1::2].drop(columns="x")


@pytest.mark.filterwarnings("ignore:.*rests on")
def test_version_2_target_summary_opens():
    summary = atrl.TargetSummary.load(FROZEN / "target_summary_v2.json")
    source, target = samples_2()
    expected = atrl.DR.from_formula(
        FORMULA_2, source, target, auxiliary=AUXILIARY_2, target_design=SURVEY
    ).fit()
    fit = atrl.DR.from_formula(FORMULA_2, source, summary, auxiliary=AUXILIARY_2).fit()
    assert_same(fit, expected, 1e-8)
    assert "outpost" not in str(summary)


@pytest.fixture(params=READERS)
def sample(request, tmp_path):
    """Give a frozen file's document, and a function that loads other text in its place."""

    def load(text):
        (tmp_path / "file.json").write_bytes(text.encode() if isinstance(text, str) else text)
        return READERS[request.param](tmp_path / "file.json")

    return json.loads((FROZEN / request.param).read_text()), load


def signed(document):
    return json.dumps(document | {"sha256": checksum(document["content"], document["version"])})


def test_reformatting_does_no_harm(sample):
    document, load = sample
    text = json.dumps(document, indent=4, sort_keys=True).replace("\n", "\r\n")
    expected = str(load(json.dumps(document)).summary())
    for encoding in ("utf-8-sig", "utf-16"):
        assert str(load(text.encode(encoding)).summary()) == expected


def test_damaged_files(sample, monkeypatch):
    document, load = sample
    text = json.dumps(document)
    other = ({*storage.READERS} - {document["format"]}).pop()
    for damaged, message in [
        (text[: len(text) // 2], "truncated"),
        ("", "truncated"),
        (b"\x80\x04pickle", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[1]", "not a file that atrl saved"),
        (json.dumps(document | {"version": 4}), "version 4.*Upgrade"),
        (json.dumps(document | {"version": "1"}), "inconsistent"),
        (json.dumps(document | {"format": other}), "Open it with"),
        (text.replace('"used": ', '"used": 1'), "checksum"),
    ]:
        with pytest.raises(atrl.DataError, match=message):
            load(damaged)
    monkeypatch.setattr(storage, "MAX_BYTES", len(text) - 1)
    with pytest.raises(atrl.DataError, match="is over"):
        load(text)


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            yield from places(value[key], (*path, key))


@pytest.mark.parametrize("junk", [None, "text", -1, 1e300, float("nan"), [], [[1], [2, 3]], {}])
def test_a_wrong_field_is_refused_or_harmless(sample, junk):
    document, load = sample
    refused = 0
    for *path, last in list(places(document["content"]))[1:]:
        changed = json.loads(json.dumps(document))
        part = changed["content"]
        for key in path:
            part = part[key]
        part[last] = junk
        try:
            assert str(load(signed(changed)).summary())
        except atrl.DataError:
            refused += 1
    assert refused > 20


def test_nothing_in_a_file_is_evaluated(sample, tmp_path):
    document, load = sample
    code = f"y ~ open({str(tmp_path / 'touched')!r}, 'w')"
    document["content"]["formula"] = code
    assert "open(" in str(load(signed(document)).summary())
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize("name", READERS)
def test_writes_are_atomic(name, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "file.json").write_text("earlier")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        READERS[name](FROZEN / name).save(tmp_path / "file.json")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file.json", "earlier")]


def as_javascript(text):
    """Write whole numbers without a point, and so -0.0 as 0."""
    return json.dumps(
        json.loads(text, parse_float=lambda t: int(float(t)) if float(t) % 1 == 0 else float(t))
    )


def through(program, text):
    if program == "python":
        return as_javascript(text)
    if program == "floats":
        return json.dumps(json.loads(text, parse_int=float))
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    script = "console.log(JSON.stringify(JSON.parse(require('fs').readFileSync(0, 'utf8'))))"
    command = {"jq": ["jq", "-S", "."], "node": ["node", "-e", script]}[program]
    return subprocess.run(command, input=text, text=True, capture_output=True, check=True).stdout


@pytest.mark.parametrize("program", ["python", "floats", "jq", "node"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_other_programs_may_respell_numbers(sample, program, saved_again, tmp_path):
    document, load = sample
    original = load(json.dumps(document))
    original.save(tmp_path / "again.json")
    text = (tmp_path / "again.json").read_text() if saved_again else json.dumps(document)
    assert str(load(through(program, text)).summary()) == str(original.summary())
    with pytest.raises(atrl.DataError, match="checksum"):
        load(through(program, text.replace('"used": ', '"used": 1')))


def version_1_summary(formula, path):
    target = DATA[1::2].drop(columns="x").assign(k=np.arange(250) % 2, f=np.arange(250) % 3 * 1.0)
    atrl.TargetSummary.from_formula(formula, target, unmeasured="x").save(path)
    document = json.loads(path.read_text()) | {"version": 1}
    document["content"].setdefault("constants", {})
    return document


def test_version_1_levels_are_found_again_as_integers_or_floats(tmp_path):
    path = tmp_path / "file.json"
    path.write_text(signed(version_1_summary("y ~ x + C(k) + C(f)", path)))
    expected = str(atrl.TargetSummary.load(path).summary())
    path.write_text(as_javascript(path.read_text()))
    assert str(atrl.TargetSummary.load(path).summary()) == expected


def test_version_1_with_too_many_lost_signs_says_so(tmp_path):
    path = tmp_path / "file.json"
    document = version_1_summary("y ~ x + z + g * C(f)", path)
    document["content"]["shared"]["loadings"][0][-1] = -0.0
    path.write_text(as_javascript(signed(document)))
    with pytest.raises(atrl.DataError, match=r"wrote its -0\.0 as 0"):
        atrl.TargetSummary.load(path)
    path.write_text(signed(document))
    atrl.TargetSummary.load(path).save(path)
    path.write_text(as_javascript(path.read_text()))
    assert atrl.TargetSummary.load(path).nobs == 250


@pytest.fixture
def results():
    return atrl.load(FROZEN / "results_v1.json")


def test_a_tilde_is_the_home_folder(results, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    results.save("~/fit.json")
    assert (tmp_path / "fit.json").exists()
    assert atrl.load("~/fit.json").params.equals(results.params)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
class TestWhatWasThere:
    @pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
    def test_permissions_hold_throughout(self, results, mode, tmp_path, monkeypatch):
        path = tmp_path / "fit.json"
        path.touch()
        path.chmod(mode)
        seen = []
        monkeypatch.setattr("os.fsync", lambda file: seen.append(os.fstat(file).st_mode))
        results.save(path)
        assert [*map(stat.S_IMODE, [*seen, path.stat().st_mode])] == [mode, mode]

    @pytest.mark.parametrize("may_chown", [True, False])
    def test_the_group_is_kept(self, results, may_chown, tmp_path, monkeypatch):
        def refuse(*arguments):
            raise PermissionError

        groups = {2345} if os.geteuid() == 0 else {*os.getgroups()} - {os.getegid()}
        if not groups:
            pytest.skip("needs a second group")
        path = tmp_path / "fit.json"
        path.touch()
        os.chown(path, -1, min(groups))
        if not may_chown:
            monkeypatch.setattr("os.chown", refuse)
        results.save(path)
        assert path.stat().st_gid == min(groups)
        assert atrl.load(path).params.equals(results.params)
        assert list(tmp_path.iterdir()) == [path]

    def test_a_pipe_is_written_to(self, results, tmp_path):
        os.mkfifo(tmp_path / "pipe")
        with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
            results.save(tmp_path / "pipe")
            assert json.load(reader)["format"] == "atrl.results"
        assert (tmp_path / "pipe").is_fifo()

    def test_a_link_is_followed(self, results, tmp_path):
        (tmp_path / "link").symlink_to(tmp_path / "fit.json")
        results.save(tmp_path / "link")
        assert (tmp_path / "link").is_symlink() and (tmp_path / "fit.json").is_file()
