# Zensical's settings. build_site.py adds the title and the navigation.
docs_dir: pages
use_directory_urls: false
theme:
  font: false
  features: [navigation.footer, content.code.copy, search.highlight]
extra:
  generator: false
markdown_extensions:
  - tables
  - attr_list
  - toc: {permalink: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
extra_css: [extra/katex/katex.min.css, extra/style.css]
extra_javascript: [extra/katex/katex.min.js, extra/maths.js]
