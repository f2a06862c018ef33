# Zensical's settings. build_site.py adds the title and the navigation.
docs_dir: pages
use_directory_urls: false
theme:
  font: false
  # A page's contents are part of the left sidebar, which leaves room for code lines of 120 characters.
  features: [navigation.footer, toc.integrate, content.code.copy, search.highlight]
  palette:  # the button in the header steps through these three
    - media: "(prefers-color-scheme)"
      toggle: {icon: lucide/sun-moon, name: Switch to light mode}
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: lucide/sun, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: lucide/moon, name: Follow the system}
extra:
  generator: false
markdown_extensions:
  - tables
  - attr_list
  - md_in_html
  - toc: {permalink: true}
  - pymdownx.details
  - pymdownx.highlight: {pygments_lang_class: true, line_spans: __line}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
extra_css: [extra/katex/katex.min.css, extra/style.css]
extra_javascript: [extra/katex/katex.min.js, extra/maths.js, extra/wrapping.js]
