"""A Sphinx extension for a site that needs no kernel and no network."""

import os


def drop_thebe(app, page, template, context, doctree):
    """Jupyter Book adds Thebe's scripts, twice, even when Thebe is switched off."""
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename} {s.attributes}"]


def setup(app):
    os.environ["QLIB_STATIC_SITE"] = "1"  # for qlib.notebook; the kernels inherit it
    # Sphinx cannot see the mathematics in HTML outputs, and would leave MathJax out.
    app.set_html_assets_policy("always")
    app.connect("html-page-context", drop_thebe)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
