# Reads the table that test_design.py writes, and prints what the survey package makes of it.
# survey-reference.csv holds that output.
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
people <- rows[rep(seq_len(nrow(rows)), rows$people), ]
designs <- list(
  nested = svydesign(~unit, strata = ~stratum, weights = ~weight, data = rows, nest = TRUE),
  strata = svydesign(~1, strata = ~stratum, weights = ~weight, data = rows),
  lonely = svydesign(~unit, strata = ~lonely, weights = ~weight, data = rows, nest = TRUE),
  counted = svydesign(~unit, strata = ~stratum, weights = ~weight, data = people, nest = TRUE)
)
designs$subgroup <- subset(designs$nested, half == 1)
found <- t(sapply(designs, function(design) {
  model <- svyglm(y ~ a, design)
  control <- svymean(~y, subset(design, a == 0))
  c(estimate = coef(model)[["a"]], stderr = SE(model)[["a"]], control_stderr = SE(control)[[1]],
    freedom = degf(design))
}))
write.csv(signif(found, 6))
