"""The manual's blocks of code. `python -m tests.manual FOLDER` writes its Python, for mypy."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]


def blocks(page, language):
    text = (ROOT / ("" if page == "README.md" else "docs") / page).read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    for page in PAGES:
        if script := "\n".join(blocks(page, "python")):
            (folder / f"{page.stem.lower()}_page.py").write_text(script, "utf-8")
