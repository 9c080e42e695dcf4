# Write the ACIC 2016 and 2017 competitions as CSV files, for `cbate reproduce`.
#
#   R CMD INSTALL aciccomp/2016 aciccomp/2017
#   Rscript export-acic.R aciccomp OUTPUT [REPLICATIONS]
#
# `aciccomp` is a copy of github.com/vdorie/aciccomp. REPLICATIONS is 5 by default.

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) < 2) stop("Give the aciccomp folder, and then a folder to write to.")
replications <- seq_len(if (length(arguments) > 2) as.integer(arguments[3]) else 5)

write_table <- function(table, year, name) {
  folder <- file.path(arguments[2], year)
  dir.create(folder, recursive = TRUE, showWarnings = FALSE)
  write.csv(table, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}

export_year <- function(year, covariates, settings, draw) {
  write_table(covariates, year, "x")
  for (replication in replications) {
    for (setting in seq_len(settings)) {
      write_table(draw(setting, replication), year, sprintf("%d-%02d", replication, setting))
    }
  }
}

# An entry's rows run through all the settings of one replication before the next.
read_entry <- function(path, settings) {
  submitted <- readRDS(path)
  row <- seq_len(min(nrow(submitted), settings * length(replications))) - 1
  data.frame(
    entry = sub("\\.rds$", "", basename(path)),
    replication = sprintf("%d-%02d", row %/% settings + 1, row %% settings + 1),
    estimate = submitted[row + 1, "satt"],
    low = submitted[row + 1, "satt.lower"],
    high = submitted[row + 1, "satt.upper"]
  )
}

library(aciccomp2016)
export_year(2016, input_2016, nrow(parameters_2016), function(setting, replication) {
  drawn <- dgp_2016(input_2016, setting, replication)
  data.frame(z = drawn$z, y = drawn$y, effect = drawn$mu.1 - drawn$mu.0)
})
entries <- Sys.glob(file.path(arguments[1], "bakeoff", "results_orig", "*.rds"))
write_table(do.call(rbind, lapply(entries, read_entry, nrow(parameters_2016))), 2016, "entries")

library(aciccomp2017)
export_year(2017, input_2017, nrow(parameters_2017), function(setting, replication) {
  drawn <- dgp_2017(setting, replication)
  data.frame(z = drawn$z, y = drawn$y, effect = drawn$alpha)
})
