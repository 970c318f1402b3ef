"""Cases as people hold them, what is refused, and what is written."""

import numpy as np
import pandas as pd
import pytest
from helpers import rows
from wards import PRIOR, Decay, X, assert_alike, decay, fit, ward

import torchrace

xr = pytest.importorskip("xarray")
_, PLACES, SEEN = ward(6)
SITES = ["=ash", "birch", "elm", "fir", "oak", "yew"]


def long_table(x=PLACES, y=SEEN, sites=SITES):
    table = {"site": np.repeat(sites, 20), "x": np.broadcast_to(x, y.shape).ravel(), "y": y.ravel()}
    return pd.DataFrame(table).dropna().sample(frac=1, random_state=0)


def column(name, file="long.csv"):
    return {"file": file, "name": name}


@pytest.mark.parametrize("options", [{}, {"index": False, "sep": ";", "decimal": ","}])
def test_a_long_table_may_have_its_rows_in_any_order_and_cases_of_any_length(options):
    y = SEEN.copy()
    y[1, 12:] = np.nan
    long_table(y=y).to_csv("long.csv", **options)
    result = fit(column("y"), column("x"), cases={"by": "site"})
    assert result.cases.names.tolist() == SITES
    assert_alike(result, fit(y, PLACES), 1e-6, 1e-6)


def test_rows_that_a_case_lacks_leave_gaps_where_the_model_has_fixed_places():
    y = SEEN.copy()
    y[1, 3:9] = np.nan
    long_table(X, y, [10, 2, 3, 4, 5, 1]).to_csv("long.csv", index=False)
    result = fit(column("y"), cases={"by": "site"})
    assert result.cases.names.tolist() == ["1", "2", "3", "4", "5", "10"]
    assert_alike(result, fit(y[[5, 1, 2, 3, 4, 0]]), 1e-6, 1e-6)


def test_lists_of_unequal_length_are_padded():
    y, x = ([row[: 20 - case] for case, row in enumerate(each)] for each in (SEEN, PLACES))
    gaps = np.arange(20) >= 20 - np.arange(6)[:, None]
    assert_alike(fit(y, x, out="run"), fit(np.where(gaps, np.nan, SEEN), PLACES), 1e-6, 1e-6)


def test_pandas_gives_a_long_table_by_its_index():
    table = long_table().set_index("site")
    assert_alike(fit(table["y"], table["x"], cases={"by": "site"}), fit(SEEN, PLACES), 1e-6, 1e-6)


@pytest.mark.parametrize("names", [SITES, [7, 3, 9, 11, 2, 5]])
def test_a_wide_table_gets_its_inputs_by_the_cases_names(names):
    def scaled(p, gain):
        return gain * decay(p)

    gain = np.arange(1.0, 7)
    wide = pd.DataFrame(SEEN * gain[:, None], pd.Index(names, name="site")).add_prefix("day ")
    wide.to_csv("wide.csv")
    pd.DataFrame({"site": names, "gain": gain})[::-1].to_csv("sites.csv", index=False)
    expected = fit(wide.to_numpy(), None, scaled, cases={"inputs": {"gain": gain}})
    for y, given in (
        ("wide.csv", column("gain", "sites.csv")),
        (wide, pd.Series(gain, wide.index)[::-1]),
    ):
        result = fit(y, None, scaled, cases={"by": "site", "inputs": {"gain": given}})
        assert result.cases.names.tolist() == list(map(str, names))
        assert_alike(result, expected, 1e-6, 1e-6)


def test_any_dimensions_of_an_xarray_or_a_netcdf_file_may_be_the_cases(cli):
    pytest.importorskip("netCDF4")
    labels = {"lat": [50.0, 51], "lon": [1.0, 2, 3]}
    y = xr.DataArray(SEEN.reshape(2, 3, 20), labels, ["lat", "lon", "step"])
    x = y.copy(data=PLACES.reshape(2, 3, 20))
    turned = y.transpose("step", "lon", "lat"), x.transpose("lon", "step", "lat")[::-1]
    xr.Dataset({"y": turned[0], "x": x}).to_netcdf("map.nc")
    expected, by = fit(SEEN, PLACES).parameters["rate"].reshape(2, 3), {"by": ["lat", "lon"]}
    result = fit(*turned, cases=by, out="run", report={"figures": True})
    assert result.parameters["rate"] == pytest.approx(expected)
    assert result.posterior.sample(4)["rate"].shape == (4, 2, 3)
    assert result.cases.names[1, 2] == "(51, 3)"
    from_file = fit(column("y", "map.nc"), column("x", "map.nc"), cases=by)
    assert from_file.parameters["rate"] == pytest.approx(expected)
    cli("export", "run", "--netcdf", "fits.nc")
    with xr.open_dataset("fits.nc") as fits:
        assert fits["rate"].sel(lat=51, lon=2) == pytest.approx(expected[1, 1])
        assert fits["rate_sd"].dims == ("lat", "lon")


def test_noise_may_be_given_for_each_case_or_for_each_place():
    each, along = np.linspace(0.04, 0.1, 6), np.linspace(0.04, 0.1, 20)
    for sd, whole in ((each, each[:, None] + 0 * SEEN), (along, along + 0 * SEEN)):
        assert_alike(fit(SEEN, data={"noise_sd": sd}), fit(SEEN, data={"noise_sd": whole}), 0, 0)
    with pytest.raises(torchrace.InputError, match=r"data\.noise_sd: .*could be for either"):
        fit(ward(20)[2], data={"noise_sd": along})


def test_limits_in_a_tables_cells_count():
    table = long_table()
    table["y"] = table["y"].map(lambda y: "<0.2" if y < 0.2 else repr(y))
    table.to_csv("long.csv", index=False)
    expected = fit(np.where(SEEN < 0.2, np.nan, SEEN), PLACES, data={"upper": 0.2})
    assert_alike(fit(column("y"), column("x"), cases={"by": "site"}), expected, 1e-6, 1e-6)


def test_the_folder_has_a_row_for_each_case_and_its_figures(cli):
    long_table().to_csv("long.csv", index=False)
    cases = {"by": "site", "shared": ["height"], "pooled": ["rate"]}
    result = fit(column("y"), column("x"), cases=cases, out="run")
    written = rows(result.folder / "cases.csv")
    assert [row["case"] for row in written] == ["'=ash", *SITES[1:]]
    assert [float(row["rate_sd"]) for row in written] == pytest.approx(result.posterior.sd["rate"])
    assert float(rows("run/shared.csv")[0]["estimate"]) == result.parameters["height"]
    assert float(rows("run/population.csv")[0]["sd"]) == result.population.sd["rate"]
    assert "The population" in cli("report", "run")
    assert {path.stem for path in result.folder.glob("figures/*.png")} == set(result.plot())
    assert set(result.plot()) == {"estimates", "fits", "population"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"x": PLACES[:5]},
            r"cases\.inputs\.x: expected .* each of the 6 cases, got shape \[5, 20\]",
        ),
        ({"x": PLACES[:, 1:]}, r"cases\.inputs: .*x \[19\]"),
        ({"cases": {"inputs": {"xs": PLACES}}}, r"cases\.inputs: xs: .*did you mean 'x'"),
        ({"model": decay, "cases": {"inputs": {"z": PLACES}}}, r"cases\.inputs: z: .*no argument"),
        ({"cases": {"shared": ["rate"], "pooled": ["rate"]}}, "cases: 'rate' is both"),
        ({"cases": {"shared": True, "pooled": ["rate"]}}, "cases: 'rate' is both"),
        ({"cases": {"shared": ["rat"]}}, r"cases\.shared: .*did you mean 'rate'"),
        ({"cases": {"shared": ["noise_sd"]}}, r"cases\.shared: .*only be shared where"),
        ({"cases": {"pooled": ["rate"]}, "method": "etki"}, "cases: .*method has to be"),
        ({"cases": {"by": "site"}}, r"data\.observations: .*no dimension or index 'site'"),
        (
            {"data": {"noise_sd": None, "noise_covariance": np.eye(20)}},
            "noise_covariance cannot go",
        ),
        ({"data": {"noise_sd": -SEEN}}, r"data\.noise_sd: value 1 of case 0"),
        ({"data": {"distribution": "lognormal"}}, r"data\.observations: .*has to be positive"),
        ({"uncertainty": "emulated"}, "cases have no emulator"),
        (
            {"prior": {"covariance": [[1, 0.5], [0.5, 1]]}, "cases": {"shared": ["rate"]}},
            "cases: the prior correlates",
        ),
    ],
)
def test_bad_input_is_refused_with_its_key_and_cause(options, message):
    with pytest.raises(torchrace.InputError, match=message):
        fit(SEEN, **options)


def test_two_columns_that_could_order_the_rows_are_refused_until_one_is_named():
    table = long_table(X).rename(columns={"x": "depth"})
    table.assign(height=-table["depth"]).to_csv("long.csv", index=False)
    with pytest.raises(torchrace.InputError, match=r"cases\.along"):
        fit(column("y"), cases={"by": "site"})
    assert_alike(fit(column("y"), cases={"by": "site", "along": "depth"}), fit(SEEN), 1e-6, 1e-6)


def test_slips_in_the_columns_that_arrange_a_long_table_are_named(caplog):
    table = long_table(X).astype(str).reset_index(drop=True)
    table.loc[0, "site"] = table.loc[0, "site"].upper()
    table.to_csv("long.csv", index=False)
    assert len(fit(column("y"), cases={"by": "site"}).cases) == 7
    assert "taken as two cases" in caplog.text
    table.loc[4, "x"] = "#DIV/0!"
    table.to_csv("long.csv", index=False)
    with pytest.raises(torchrace.InputError, match=r"long\.csv: row 5: its x, '#DIV/0!', is not a"):
        fit(column("y"), cases={"by": "site"})


def test_a_race_has_no_cases():
    data = {"observations": SEEN, "noise_sd": 0.05}
    with pytest.raises(torchrace.InputError, match="cases: a race has one data set"):
        torchrace.race(
            model=Decay(), prior=PRIOR, data=data, methods=["uki"], settings={"cases": {}}
        )
