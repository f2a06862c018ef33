project:
  type: website
  output-dir: _docs
  render: ["*.ipynb", "!source/"]
  resources: [source/]  # the notebooks as they are in the checkout; tools/processors.py puts them there

from: markdown-smart  # or `--add` would get a dash
wrap: none
filters: [readme.lua]

format:
  html:
    theme:
      light: [cosmo, theme.scss]
      dark: [darkly, theme.scss]
    respect-user-color-scheme: true
    tbl-colwidths: false
    html-math-method: mathml  # browsers draw it themselves, so the site also works offline
    code-overflow: wrap
    toc: true
    grid: {sidebar-width: 260px, body-width: 1000px, margin-width: 220px}  # room for 120 characters of code

website:
  title: sigbpe
  page-navigation: true
  search: {limit: 30, collapse-after: 30}  # the reference is one page, so show each of its matches
  sidebar:
    style: docked
    collapse-level: 1

metadata-files: [sidebar.yml]
