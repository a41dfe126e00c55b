import sosctrl

project = "sosctrl"
author = "The sosctrl developers"
copyright = "2026, the sosctrl developers"
release = sosctrl.__version__

extensions = ["sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
autodoc_default_options = {"inherited-members": "object,Exception,BaseException,tuple"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
