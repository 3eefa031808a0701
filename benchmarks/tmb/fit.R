# Joint-mode fits of the data sets in a JSON file, in several ways. Run it after setup.R.
tape_seconds <- elapsed(
  obj <- MakeADFun(c(input$constants, observed(1)), parameters, DLL = basename(model), silent = TRUE)
)
start <- obj$par
lower <- ifelse(names(start) == "strength", 0, -Inf)
limits <- list(eval.max = 1e4, iter.max = 1e4)

# nlminb is several times slower with bounds than without. So it searches without, and only if
# that ends below a bound does it go on with that parameter held there.
search <- function(from, value, gradient, lower) {
  result <- nlminb(from, value, gradient, control = limits)
  count <- result$evaluations[["gradient"]]
  free <- result$par >= lower
  if (!all(free)) {
    whole <- function(part) replace(lower, free, part)
    result <- nlminb(result$par[free], function(part) value(whole(part)),
                     function(part) gradient(whole(part))[free], control = limits)
    count <- count + result$evaluations[["gradient"]]
  }
  c(result$objective, result$convergence, count)
}

usual <- function() search(start, obj$fn, obj$gr, lower)

# Whitened coordinates z, with parameters = start + basis z. The bounded parameter comes first in
# the Cholesky factor, so that it depends on one coordinate alone and keeps a simple bound.
first <- order(!is.finite(lower))
basis <- matrix(0, length(start), length(start))
basis[first, first] <- t(chol(input$covariance[first, first]))
whitened_lower <- (lower - start) / diag(basis)
origin <- numeric(length(start))

# A gradient at the point just evaluated needs only the reverse sweep.
last_z <- last_x <- NULL
value <- function(z) {
  last_z <<- z + 0
  last_x <<- start + drop(basis %*% z)
  obj$env$f(last_x, order = 0)
}
gradient <- function(z) {
  if (!identical(z, last_z)) value(z)
  drop(obj$env$f(last_x, order = 1, doforward = 0) %*% basis)
}

preconditioned_nlminb <- function() search(origin, value, gradient, whitened_lower)

preconditioned_lbfgsb <- function() {
  result <- tryCatch(
    optim(origin, value, gradient, method = "L-BFGS-B", lower = whitened_lower,
          control = list(maxit = 1e4, lmm = 10, factr = 1e6)),
    error = function(problem) list(value = NA, convergence = 1, counts = c(gradient = NA))
  )
  c(result$value, result$convergence, result$counts[["gradient"]])
}

timed <- function(method, count) {
  seconds <- elapsed(fits <- vapply(seq_len(count), function(replicate) {
    data <- observed(replicate)
    for (name in names(data)) obj$env$data[[name]] <- data[[name]]
    last_z <<- NULL
    suppressWarnings(method())
  }, numeric(3)))
  list(seconds = seconds, objective = I(fits[1, ]), converged = I(fits[2, ] == 0),
       evaluations = I(fits[3, ]))
}

every <- nrow(input$observed[[1]])
invisible(timed(preconditioned_nlminb, 2))  # lets R compile the functions above before timing
jsonlite::write_json(
  list(
    version = as.character(packageVersion("TMB")),
    setup_seconds = compile_seconds + tape_seconds,
    usual = timed(usual, min(input$usual_count, every)),
    preconditioned_nlminb = timed(preconditioned_nlminb, every),
    preconditioned_lbfgsb = timed(preconditioned_lbfgsb, every)
  ),
  arguments[3], digits = NA, auto_unbox = TRUE, na = "null"
)
