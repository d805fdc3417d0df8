# Rscript rivals.R TOOL CASE SEED FILE [QUADRATURE_POINTS]
# Prints the seconds of the fit alone, the log-likelihood, the means, the sds of the effects and the residual sd.
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
case <- arguments[2]
seed <- as.integer(arguments[3])
rows <- read.csv(arguments[4])
suppressMessages(library(tool, character.only = TRUE))

oral <- function(dose, time, ka, V, k) dose * ka / (V * (ka - k)) * (exp(-k * time) - exp(-ka * time))
timed <- function(expression) {
  seconds <<- system.time(result <- expression)[["elapsed"]]
  result
}

with_saemix <- function() {
  first_only <- function(n) diag(as.numeric(seq_len(n) == 1))
  setup <- switch(case,
    warfarin = list(
      y = "conc", x = c("dose", "time"), psi0 = c(ka = 1, V = 10, k = 0.1), options = list(transform.par = rep(1, 3)),
      f = function(psi, id, x) oral(x[, 1], x[, 2], psi[id, 1], psi[id, 2], psi[id, 3])),
    orange = list(
      y = "circumference", x = "age", psi0 = c(mu = 100, beta1 = 650, beta2 = 250),
      options = list(covariance.model = first_only(3), omega.init = diag(50, 3), error.init = c(sqrt(10), 0)),
      f = function(psi, id, x) psi[id, 1] * plogis((x[, 1] - psi[id, 2]) / psi[id, 3])),
    weibull = list(
      y = "event", x = c("time", "event"), psi0 = c(scale = 15, shape = 2),
      options = list(transform.par = rep(1, 2), modeltype = "likelihood"),
      f = function(psi, id, x) {
        age <- x[, 1] / psi[id, 1]
        ifelse(x[, 2] == 1, log(psi[id, 2] / psi[id, 1]) + (psi[id, 2] - 1) * log(age), -age^psi[id, 2])
      }),
    toenail = list(
      y = "infected", x = c("month", "treated", "infected"), psi0 = c(u = 0.1, month = 0.1, arm = 0.1, both = 0.1),
      options = list(covariance.model = first_only(4), modeltype = "likelihood"),
      f = function(psi, id, x) {
        logit <- psi[id, 1] + psi[id, 2] * x[, 1] + psi[id, 3] * x[, 2] + psi[id, 4] * x[, 1] * x[, 2]
        plogis(logit * (2 * x[, 3] - 1), log.p = TRUE)
      }))
  rows$outcome <- rows[[setup$y]]
  capture.output({
    data <- saemixData(rows, name.group = "id", name.predictors = setup$x, name.response = "outcome", verbose = FALSE)
    model <- do.call(saemixModel, c(list(model = setup$f, psi0 = t(setup$psi0), verbose = FALSE), setup$options))
    quiet <- list(seed = seed, save = FALSE, save.graphs = FALSE, print = FALSE, displayProgress = FALSE)
    found <- timed(saemix(model, data, quiet))@results
  })
  c(found@ll.is, found@fixed.effects, sqrt(diag(found@omega))[diag(model@covariance.model) == 1], found@respar[1])
}

with_lme4 <- function() {
  fit <- timed(switch(case,
    toenail = glmer(infected ~ month * treated + (1 | id), rows, binomial, nAGQ = as.integer(arguments[5])),
    orange = nlmer(circumference ~ SSlogis(age, mu, beta1, beta2) ~ mu | id, rows,
                   start = c(mu = 100, beta1 = 650, beta2 = 250))))
  c(logLik(fit), fixef(fit), attr(VarCorr(fit)$id, "stddev"), sigma(fit))
}

with_nlme <- function() {
  fit <- timed(switch(case,
    orange = nlme(circumference ~ mu * plogis((age - beta1) / beta2), rows, fixed = mu + beta1 + beta2 ~ 1,
                  random = mu ~ 1 | id, start = c(100, 650, 250)),
    warfarin = nlme(conc ~ oral(dose, time, exp(a), exp(v), exp(e)), rows, fixed = a + v + e ~ 1,
                    random = list(id = pdDiag(a + v + e ~ 1)), start = log(c(1, 10, 0.1)))))
  c(logLik(fit), if (case == "warfarin") exp(fixef(fit)) else fixef(fit), as.numeric(VarCorr(fit)[, "StdDev"]))
}

results <- get(paste0("with_", tool))()
cat(seconds, results, "\n")
