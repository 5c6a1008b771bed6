import tomllib

from locations import ROOT


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for top in ("pipeline", "stages") for path in (ROOT / top).rglob("*.py")}
    assert set(listed) == {".".join(("schurwalk", *folder.parts)).replace(".pipeline", "") for folder in folders}
