# Builds results.slick from the tables beside this script. In that folder, run: Rscript make_slick.R
# Then open the file in Slick::App(), or with App(slick = readRDS("results.slick")).
library(Slick)

read <- function(name) {
  path <- paste0(name, ".csv")
  labels <- c("operating_model", "procedure", "metric", "title", "description", "caption")
  text <- intersect(labels, names(read.csv(path, nrows = 1)))
  classes <- setNames(rep("character", length(text)), text)
  table <- read.csv(path, na.strings = "", colClasses = classes, encoding = "UTF-8")
  # An apostrophe guards any text that a spreadsheet would run as a formula.
  for (column in names(table)) {
    if (is.character(table[[column]])) table[[column]] <- sub("^'", "", table[[column]])
  }
  table
}
study <- read("study")
procedures <- read("procedures")
models <- read("operating_models")
metrics <- read("metrics")
series <- read("series")
years <- sort(unique(series$year))
orders <- list(
  replicate = sort(unique(series$replicate)), operating_model = models$operating_model,
  procedure = procedures$procedure, metric = unique(metrics$metric), year = years
)

# One column of a long table, as an array along the named axes.
spread <- function(table, column, axes) {
  values <- array(NA_real_, lengths(orders[axes], use.names = FALSE))
  values[sapply(axes, function(axis) match(table[[axis]], orders[[axis]]))] <- table[[column]]
  values
}

# Slick wants replicate, operating model, procedure, indicator and year.
yearly <- function(columns) {
  axes <- c("replicate", "operating_model", "procedure", "year")
  each <- sapply(columns, function(column) spread(series, column, axes), simplify = "array")
  unname(aperm(each, c(1, 2, 3, 5, 4)))
}

slick <- Slick()
Title(slick) <- study$title

choices <- MPs()
Code(choices) <- procedures$procedure
Label(choices) <- procedures$procedure
Description(choices) <- procedures$description
MPs(slick) <- choices

truths <- OMs()
Factors(truths) <- data.frame(Factor = "Model", Level = models$operating_model, Description = models$description)
Design(truths) <- data.frame(Model = models$operating_model, row.names = models$operating_model)
# Slick opens with the first preset, and gives equal weight to every model that is selected.
presets <- list("Reference set" = which(models$role == "reference set"), "Robustness trials" = which(models$role == "robustness trial"))
Preset(truths) <- Filter(length, presets)
OMs(slick) <- truths

captions <- metrics$caption[match(orders$metric, metrics$metric)]
scores <- spread(metrics, "value", c("operating_model", "procedure", "metric"))
Quilt(slick) <- Quilt(Code = orders$metric, Label = orders$metric, Description = captions, Value = scores)
Tradeoff(slick) <- Tradeoff(Code = orders$metric, Label = orders$metric, Description = captions, Value = scores)

ratios <- c("SSB/SSBMSY", "F/FMSY")
kobe <- Kobe(Code = ratios, Label = ratios, Description = ratios, Value = yearly(c("ssb_over_bmsy", "f_over_fmsy")))
Time(kobe) <- years
Kobe(slick) <- kobe

columns <- c(SSB = "ssb", F = "f", "Mean F" = "mean_f", Catch = "catch")
labels <- c(paste0("SSB (", study$ssb, ")"), "Directed F (per year)", "Mean F (per year)", paste0("Catch (", study$biomass, ")"))
given <- columns %in% names(series)
projected <- yearly(unname(columns[given]))
# Slick needs the last historical year among its times, though the results hold no values for it.
values <- array(NA_real_, dim(projected) + c(0, 0, 0, 0, 1))
values[, , , , -1] <- projected
paths <- Timeseries(Code = names(columns)[given], Label = labels[given], Description = labels[given], Value = values)
Time(paths) <- c(study$last_historical_year, years)
TimeNow(paths) <- study$last_historical_year
Timeseries(slick) <- paths

saveRDS(slick, "results.slick")
