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
      - noise.md
      - sizes.md
      - results.md
      - strategies.md
      - trajectories.md
      - regimes.md
      - genetics.md
      - individuals.md
      - surveys.md
      - gradients.md
  - Papers:
      - papers/holt.md
      - papers/noisy-dispersal.md
      - papers/gadgil.md
      - papers/van-baalen-sabelis.md
      - papers/fast-evolution.md
      - papers/wilson.md
      - papers/schreiber-saltzman.md
      - papers/life-histories.md
  - Reference:
      - reference.md
      - command-line.md
      - figures.md
      - files.md
      - methods.md
      - speed.md
      - architecture.md
