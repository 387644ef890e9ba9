site_name: csforest
strict: true
use_directory_urls: false
hooks: [tools/site_hooks.py]
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the pages then ask nothing of any other server
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins: [search]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Start:
      - Home: index.md
      - The ideas: ideas.md
      - When to use it: choosing.md
  - Guides:
      - Tables: tables.md
      - Text: text.md
      - Images: images.md
      - Single cells: cells.md
      - Batch after batch: workspace.md
      - The review app: review.md
      - Production: production.md
      - In Python: library.md
  - Reference:
      - Findings: findings.md
      - Command: command.md
      - Python: python.md
      - Input files: files.md
      - Outputs: outputs.md
      - Encoders: encoders.md
      - Compatibility: compatibility.md
  - Evidence:
      - The method: method.md
      - Measurements: measurements.md
      - The paper's experiments: experiments.md
      - The paper's tables: paper-tables.md
  - Project:
      - Contributing: contributing.md
