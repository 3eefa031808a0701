# Times the state-space model from each start in a JSON file. The arguments are MODEL.cpp, INPUT.json
# and OUTPUT.json. Compiling and taping are timed apart from the searches.
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
input <- jsonlite::fromJSON(arguments[2], simplifyDataFrame = FALSE)
elapsed <- function(expression) system.time(expression, gcFirst = FALSE)[["elapsed"]]

model <- sub("\\.cpp$", "", arguments[1])
compile_seconds <- elapsed(compile(arguments[1], flags = "-O2", framework = input$framework,
                                   safebounds = FALSE, safeunload = FALSE))
dyn.load(dynlib(model))

timed <- function(case) {
  tape_seconds <- elapsed({
    obj <- MakeADFun(case$data, list(theta = case$theta, states = t(case$states)),
                     random = "states", DLL = basename(model), silent = TRUE)
    everything <- obj$env$par
    obj$fn(obj$par)  # the tapes of the Hessian are made at their first use
    obj$gr(obj$par)
  })
  # With a curvature, the search is in coordinates where that is the identity.
  basis <- if (is.null(case$curvature)) diag(length(case$theta)) else solve(chol(case$curvature))
  outer <- function(z) case$theta + drop(basis %*% z)
  runs <- lapply(seq_len(input$repeats), function(turn) {
    obj$env$last.par[] <- obj$env$last.par.best[] <- everything
    obj$env$value.best <- Inf
    seconds <- elapsed(result <- suppressWarnings(nlminb(
      0 * case$theta, function(z) obj$fn(outer(z)), function(z) drop(obj$gr(outer(z)) %*% basis),
      control = list(eval.max = 1000, iter.max = 1000)
    )))
    list(seconds = seconds, tape_seconds = tape_seconds, objective = result$objective,
         gradients = result$evaluations[["gradient"]],
         largest_gradient = max(abs(obj$gr(outer(result$par)))))
  })
  runs[[which.min(sapply(runs, `[[`, "seconds"))]]
}

jsonlite::write_json(
  list(version = as.character(packageVersion("TMB")), compile_seconds = compile_seconds,
       cases = lapply(input$cases, timed)),
  arguments[3], digits = NA, auto_unbox = TRUE
)
