# Reads the problem and compiles the model. The arguments are MODEL.cpp INPUT.json OUTPUT.json.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
input <- jsonlite::fromJSON(arguments[2])
options(matprod = "blas")
elapsed <- function(expression) system.time(expression, gcFirst = FALSE)[["elapsed"]]

model <- sub("\\.cpp$", "", arguments[1])
compile_seconds <- elapsed(compile(arguments[1], flags = "-O2", framework = input$framework,
                                   safebounds = FALSE, safeunload = FALSE))
dyn.load(dynlib(model))

observed <- function(replicate) lapply(input$observed, function(rows) rows[replicate, ])
parameters <- lapply(input$parameters, as.numeric)
