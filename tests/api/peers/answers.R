# Writes answers.csv: what R's packages find in the series that we ship. Run it in this folder.
suppressMessages({library(strucchange); library(segmented); library(changepoint); library(quantreg)})
set.seed(1)
shipped <- function(name) read.csv(sprintf("../../../vega_jax/_files/data/%s.csv", name), comment.char = "#")
nile <- shipped("nile"); engel <- shipped("engel"); us <- shipped("macrodata"); firms <- shipped("grunfeld")
spots <- transform(tail(shipped("sunspots"), 100), count = round(sunspots))
us$quarter <- seq_len(nrow(us)) - 1
answers <- NULL
keep <- function(name, values) answers <<- rbind(answers, data.frame(name, value = sprintf("%.12g", as.numeric(values))))

for (model in c("1", "year")) {
  found <- breakpoints(as.formula(paste("volume ~", model)), data = transform(nile, year = year - 1920), h = 15)
  keep(paste("strucchange rss", model), summary(found)$RSS["RSS", 1:4])
  keep(paste("strucchange bic", model), summary(found)$RSS["BIC", 1:4])
  keep(paste("strucchange breaks", model), breakpoints(found, 3)$breakpoints)
}

firms <- firms[order(firms$value), ]
found <- breakpoints(breakpoints(invest ~ capital, data = firms, h = 15), 1)
keep("strucchange threshold", firms$value[found$breakpoints])
keep("strucchange regimes", coef(lm(invest ~ breakfactor(found) / capital - 1, firms))[c(1, 3, 2, 4)])

found <- segmented(lm(log(cpi) ~ quarter, us), psi = 100)
keep("segmented knot", found$psi[, 2:3]); keep("segmented rss", deviance(found))
found <- segmented(glm(count ~ year, poisson, spots), psi = 1958)
keep("segmented deviance", deviance(found))
found <- segmented(lm(unemp ~ quarter, us), npsi = 11)
keep("segmented many", c(nrow(found$psi), deviance(found)))

for (tau in c(0.1, 0.5, 0.9)) keep(paste("rq", tau), coef(rq(foodexp ~ income, tau, engel)))

growth <- 400 * diff(log(us$realgdp))
keep("cpt.var", cpts(cpt.var(growth, "Manual", 10, method = "PELT", minseglen = 10)))
keep("cpt.meanvar", cpts(cpt.meanvar(growth, "Manual", 20, method = "PELT", minseglen = 10)))
sea <- shipped("elnino")$sst
keep("cpt.mean", cpts(cpt.mean(sea - ave(sea, rep(1:12, 61)), "Manual", 5, method = "PELT")))

found <- glm(count ~ year + I(year >= 1940), quasipoisson, spots, control = list(epsilon = 1e-12))
keep("glm ratio", exp(c(coef(found)[3], confint.default(found)[3, ]))); keep("glm dispersion", summary(found)$dispersion)

# Joinpoint's grid search, and its errors: from separate lines, without the row on the knot.
prices <- data.frame(year = 1959:1982, y = log(colMeans(matrix(us$cpi[1:96], 4))))
joined <- function(knot) lm(y ~ pmin(year - knot, 0) + pmax(year - knot, 0), prices)
knot <- (1962:1979)[which.min(sapply(1962:1979, function(knot) deviance(joined(knot))))]
apart <- lm(y ~ factor(year > knot) / year - 1, prices, subset = year != knot)
halves <- qt(0.975, df.residual(apart)) * sqrt(diag(vcov(apart)))[3:4]
keep("joinpoint knot", knot); keep("joinpoint changes", 100 * expm1(t(coef(joined(knot))[2:3] + outer(halves, c(0, -1, 1)))))

versions <- sapply(c("base", "strucchange", "segmented", "changepoint", "quantreg"), function(p) format(packageVersion(p)))
writeLines(c(paste("# R:", toString(paste(names(versions), versions))), "name,value", do.call(paste, c(answers, sep = ","))), "answers.csv")
