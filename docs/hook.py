"""An MkDocs hook that turns each tutorial in `notebooks/` into a page, with its stored output and plots."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter


class Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for notebook in sorted(Path(config.docs_dir).with_name("notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(notebook), {"unique_key": notebook.stem})
        text = re.sub(r"<style scoped>.*?</style>| border=\"1\"| class=\"dataframe\"", "", text, flags=re.S)
        files.append(Notebook.generated(config, f"tutorials/{notebook.name}", content=text))
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, f"tutorials/{name}", content=image))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links between the manual and the notebooks are written for the repository, and turned here for the site."""
    return markdown.replace("](../notebooks/", "](tutorials/").replace("](../docs/", "](../")
