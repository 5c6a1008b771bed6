import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
PUBLIC_DATA = Path(os.environ.get("SCHURWALK_DATA") or ROOT.parent / "shared" / "data")
