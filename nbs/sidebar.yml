website:
  sidebar:
    collapse-level: 2
    contents:
      - index.ipynb
      - section: The method
        contents:
          - 1_method/01-potential-outcomes.ipynb
          - 1_method/02-propensity.ipynb
          - 1_method/03-energy.ipynb
          - 1_method/04-bound.ipynb
          - 1_method/05-weights.ipynb
          - 1_method/06-inference.ipynb
          - 1_method/07-robustness.ipynb
          - 1_method/08-networks.ipynb
          - 1_method/09-objective.ipynb
          - 1_method/10-ensemble.ipynb
          - 1_method/11-convergence.ipynb
          - 1_method/12-refine.ipynb
          - 1_method/13-scores.ipynb
          - 1_method/14-efficiency.ipynb
          - 1_method/15-survival.ipynb
          - 1_method/17-differences.ipynb
          - 1_method/18-references.ipynb
      - section: The guide
        contents:
          - 2_practice/01-nhefs.ipynb
          - 2_practice/02-your-data.ipynb
          - 2_practice/03-warnings.ipynb
          - 2_practice/04-balance.ipynb
          - 2_practice/05-weights-alone.ipynb
          - 2_practice/06-means.ipynb
          - 2_practice/07-shapes.ipynb
          - 2_practice/08-design.ipynb
          - 2_practice/09-arms.ipynb
          - 2_practice/10-hidden-confounding.ipynb
          - 2_practice/11-sharing.ipynb
          - 2_practice/12-large-data.ipynb
          - 2_practice/13-incomplete.ipynb
          - 2_practice/15-limits.ipynb
          - 2_practice/16-api.ipynb
      - section: Experiments
        contents:
          - 3_experiments/01-competition.ipynb
          - 3_experiments/02-accuracy.ipynb
          - 3_experiments/03-calibration.ipynb
          - 3_experiments/10-incomplete.ipynb
          - 3_experiments/04-table-one.ipynb
          - 3_experiments/05-performance.ipynb
          - 3_experiments/06-datasets.ipynb
          - 3_experiments/07-simulations.ipynb
          - 3_experiments/08-library-baselines.ipynb
          - 3_experiments/09-neural-baselines.ipynb
      - section: Internals
        contents:
          - section: Base
            contents:
              - 4_internals/base/01-arrays.ipynb
              - 4_internals/base/02-messages.ipynb
              - 4_internals/base/03-threads.ipynb
              - 4_internals/base/04-output.ipynb
          - section: Study
            contents:
              - 4_internals/study/01-files.ipynb
              - 4_internals/study/02-formats.ipynb
              - 4_internals/study/02-types.ipynb
              - 4_internals/study/03-cleaning.ipynb
              - 4_internals/study/04-filters.ipynb
              - 4_internals/study/05-inputs.ipynb
              - 4_internals/study/06-covariates.ipynb
              - 4_internals/study/07-wild.ipynb
              - 4_internals/study/08-suspects.ipynb
              - 4_internals/study/09-leaks.ipynb
              - 4_internals/study/10-design.ipynb
              - 4_internals/study/11-sample.ipynb
              - 4_internals/study/12-follow-up.ipynb
          - section: Balance
            contents:
              - 4_internals/balance/01-distances.ipynb
              - 4_internals/balance/02-solver.ipynb
              - 4_internals/balance/03-programmes.ipynb
              - 4_internals/balance/04-blocks.ipynb
              - 4_internals/balance/05-tilt.ipynb
              - 4_internals/balance/06-overlap.ipynb
              - 4_internals/balance/07-weighting.ipynb
              - 4_internals/balance/08-diagnostics.ipynb
              - 4_internals/balance/09-coordinates.ipynb
              - 4_internals/balance/10-metric.ipynb
              - 4_internals/balance/11-features.ipynb
          - section: Outcome
            contents:
              - 4_internals/outcome/01-layers.ipynb
              - 4_internals/outcome/02-knots.ipynb
              - 4_internals/outcome/03-architectures.ipynb
              - 4_internals/outcome/04-scale.ipynb
              - 4_internals/outcome/05-losses.ipynb
              - 4_internals/outcome/06-training.ipynb
              - 4_internals/outcome/07-joint.ipynb
              - 4_internals/outcome/08-recipes.ipynb
              - 4_internals/outcome/09-pooling.ipynb
              - 4_internals/outcome/10-hazards.ipynb
          - section: Effects
            contents:
              - 4_internals/effects/01-record.ipynb
              - 4_internals/effects/03-contrasts.ipynb
              - 4_internals/effects/04-subgroups.ipynb
              - 4_internals/effects/05-heterogeneity.ipynb
              - 4_internals/effects/06-terms.ipynb
              - 4_internals/effects/07-robustness-value.ipynb
              - 4_internals/effects/08-e-values.ipynb
              - 4_internals/effects/09-first-errors.ipynb
              - 4_internals/effects/10-curves.ipynb
              - 4_internals/effects/11-imputations.ipynb
          - section: Present
            contents:
              - 4_internals/present/01-style.ipynb
              - 4_internals/present/02-summary.ipynb
              - 4_internals/present/03-summarise.ipynb
              - 4_internals/present/04-balance-plots.ipynb
              - 4_internals/present/05-shape-plots.ipynb
              - 4_internals/present/06-effect-plots.ipynb
              - 4_internals/present/07-diagram.ipynb
              - 4_internals/present/08-check-plots.ipynb
              - 4_internals/present/09-page.ipynb
              - 4_internals/present/10-report.ipynb
              - 4_internals/present/11-rows.ipynb
              - 4_internals/present/12-survival-summary.ipynb
              - 4_internals/present/13-curve-plots.ipynb
              - 4_internals/present/14-survival-report.ipynb
          - section: Package
            contents:
              - 4_internals/package/01-estimator.ipynb
              - 4_internals/package/02-steps.ipynb
              - 4_internals/package/03-storage.ipynb
              - 4_internals/package/04-analysis.ipynb
              - 4_internals/package/05-cli.ipynb
              - 4_internals/package/06-moved.ipynb
              - 4_internals/package/07-reference.ipynb
              - 4_internals/package/08-survival-steps.ipynb
              - 4_internals/package/09-fitted.ipynb
              - 4_internals/package/10-survival.ipynb
          - section: Experiments
            contents:
              - 4_internals/experiments/01-methods.ipynb
              - 4_internals/experiments/02-baseline-networks.ipynb
              - 4_internals/experiments/03-benchmarks.ipynb
              - 4_internals/experiments/04-runner.ipynb
              - 4_internals/experiments/05-tables.ipynb
              - 4_internals/experiments/06-timing.ipynb
              - 4_internals/experiments/08-competition-files.ipynb
              - 4_internals/experiments/09-journal.ipynb
              - 4_internals/experiments/10-checks.ipynb
              - 4_internals/experiments/11-incomplete.ipynb
