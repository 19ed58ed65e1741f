site_name: evodyn
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Home: index.md
  - Guide:
      - tutorial.md
      - equations.md
      - explorer.md
      - recipes.md
      - results.md
      - strategies.md
      - trajectories.md
      - genetics.md
      - sizes.md
      - surveys.md
      - gradients.md
  - Papers:
      - papers/holt.md
      - papers/gadgil.md
      - papers/van-baalen-sabelis.md
      - papers/fast-evolution.md
      - papers/wilson.md
      - papers/schreiber-saltzman.md
  - Reference:
      - reference.md
      - command-line.md
      - figures.md
      - files.md
      - reports.md
      - methods.md
      - speed.md
      - architecture.md
