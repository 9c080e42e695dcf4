project:
  type: website

format:
  html:
    theme: [cosmo, theme.scss]
    css: styles.css
    include-after-body: keyboard.include
    toc: true
    code-overflow: wrap
    html-math-method: katex
    grid:
      body-width: 920px

website:
  search: true
  page-navigation: true
  navbar:
    background: primary
    search: true
  sidebar:
    style: floating

metadata-files: [nbdev.yml, sidebar.yml]
