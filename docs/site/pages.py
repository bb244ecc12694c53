"""MkDocs hooks. The pages link to files outside docs/, so the site takes those in."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
OUTSIDE = ("README.md", "CHANGELOG.md", "CITATION.cff", "LICENSE", "notebooks/*.ipynb")


def on_files(files, config):
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix().replace("README.md", "index.md")
            files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    """On the site, the contents of docs/ lie beside those files."""
    markdown = markdown.replace("](../README.md", "](index.md")
    return markdown.replace("](../", "](").replace("](docs/", "](")
