# Laplace fits of the data sets in a JSON file, in two ways. Run it after setup.R.
tape_seconds <- elapsed({
  obj <- MakeADFun(c(input$constants, observed(1)), parameters, random = c("deviation", "log_f"),
                   DLL = basename(model), silent = TRUE)
  obj$fn(obj$par)  # the tapes of the Hessian are made at their first use
  obj$gr(obj$par)
})
start <- obj$par
everything <- unlist(parameters, use.names = FALSE)
random <- obj$env$random
lower <- c(strength = 0, log_sd = log(input$least_sd))[names(start)]
lower[is.na(lower)] <- -Inf
# jaxmse leaves out this constant of the Laplace approximation.
constant <- length(random) / 2 * log(2 * pi)

use <- function(replicate) {
  data <- observed(replicate)
  for (name in names(data)) obj$env$data[[name]] <- data[[name]]
  obj$env$last.par[] <- obj$env$last.par.best[] <- everything
  obj$env$value.best <- Inf
}

usual <- function() nlminb(start, obj$fn, obj$gr, lower = lower)

# Whitened coordinates, as in fit.R. Md0 keeps a simple bound, and the standard deviations have none.
first <- order(names(start) != "strength")
basis <- matrix(0, length(start), length(start))
basis[first, first] <- t(chol(input$covariance[-random, -random][first, first]))
preconditioned <- function() {
  outer <- function(z) start + drop(basis %*% z)
  result <- nlminb(numeric(length(start)), function(z) obj$fn(outer(z)),
                   function(z) drop(obj$gr(outer(z)) %*% basis),
                   lower = ifelse(names(start) == "strength", -start / diag(basis), -Inf))
  replace(result, "par", list(outer(result$par)))
}

timed <- function(method, count, errors = FALSE) {
  fits <- lapply(seq_len(count), function(replicate) {
    use(replicate)
    seconds <- elapsed(result <- suppressWarnings(method()))
    hessian <- NULL
    more <- if (errors) elapsed(hessian <- optimHess(result$par, obj$fn, obj$gr)) else 0
    list(seconds = seconds, error_seconds = more, objective = result$objective + constant,
         converged = result$convergence == 0, evaluations = result$evaluations[["gradient"]],
         estimates = result$par, errors = if (errors) sqrt(diag(solve(hessian))))
  })
  lapply(setNames(nm = names(fits[[1]])), function(name) lapply(fits, `[[`, name))
}

jsonlite::write_json(
  list(
    version = as.character(packageVersion("TMB")),
    setup_seconds = compile_seconds + tape_seconds,
    usual = timed(usual, input$usual_count),
    preconditioned = timed(preconditioned, nrow(input$observed[[1]]), errors = TRUE)
  ),
  arguments[3], digits = NA, auto_unbox = TRUE, na = "null"
)
