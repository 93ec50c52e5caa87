import pytest

from crmac_gym import Levels, Scenario
from helpers import DATA

EXPECTED = Scenario(
    horizon=6,
    access="chosen",
    powers_mw=[0, 0.5, 1],
    h=Levels.exponential(1.5, 2),
    g=Levels([0.25, 2], [0.75, 0.25]),
    price=2.5,
)
SAVED_AS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "2 for 2.0": lambda text: text.replace("2.0", "2").encode(),
    "6.0 for 6": lambda text: text.replace("6", "6.0").encode(),
    "quoted numbers": lambda text: (
        text.replace("2.5", '"2.5"').replace("6", '" 6"').replace("0.75", '"0.75"').encode()
    ),
    "a comment first": lambda text: f'# the "roof" {{v2}}\n\n{text}# end'.encode(),
    "exponent": lambda text: text.replace("1000000.0", "1e6").encode(),
}


@pytest.mark.parametrize("name", ["scenario.toml", "scenario.json"])
@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them(tmp_path, name, save):
    (tmp_path / name).write_bytes(save((DATA / name).read_text(encoding="utf-8")))
    assert Scenario.from_file(tmp_path / name) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("horizon = 3\nprice = 4,4\n", "line 2.*with a point"),
        ('{"price": 4,4}', "with a point"),
        ('price = "4,4"', "comma"),
        ('{"price": 1, "price": 2}', "twice"),
        ("horizn = 3", "Did you mean"),
        ('{"price": 1', "line 1"),
        ('// mine\n/* two\nlines */ {"price": 1,\n"horizon" 3}', "Expecting ':'.*line 4"),
        ('{"access": "a#b//c"} // not the string', "a#b//c"),
        ("", "empty"),
        ("#" * 4_000_001, "size limit"),
        ('{"h": ' + "[" * 100_000, "Cannot read"),
    ],
    ids=range(11),
)
def test_unclear_files_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ValueError, match=cause) as caught:
        Scenario.from_file(tmp_path / "mine.toml")
    assert "mine.toml" in str(caught.value)


@pytest.mark.parametrize("name", ["default", "solar", "age", "sharing"])
def test_pydantic_dumps_a_scenario_as_plain_data(name):
    scenario = Scenario.preset(name)
    assert scenario.model_dump().items() >= scenario.to_dict().items()
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario
