"""Sphinx's settings. Its source is the whole clone, so that one link works both there and in the site."""

from umoea_jax.support.release import VERSION

project = "umoea-jax"
release = VERSION
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
include_patterns += ["problems_jax/suites/data/README.md"]
exclude_patterns = [".*", "runs", "site"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and the tests run them
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # several names may share a line
add_module_names = False

html_theme = "furo"
html_title = project
html_extra_path = ["index.html"]
html_show_copyright = False


def setup(app):
    def keep_bars(app, what, name, found, options, lines):
        """reStructuredText would take |h| for a substitution."""
        lines[:] = [line if line.startswith(">>>") else line.replace("|", r"\|") for line in lines]

    app.connect("autodoc-process-docstring", keep_bars)
