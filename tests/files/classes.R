# Saves a column of each class, and R's own text for them. Run it in this folder with Rscript.
library(survival)
n <- 24
x <- (1:n * 5) %% 13
d <- data.frame(t = rep(0:1, n / 2), y = (1:n * 7) %% 11)
d$series <- ts(x, start = 2001)
d$kept <- I(x)
d$high <- scale(replace(x, 1:3, NA)) > 0
d$pair <- cbind(left = x, right = replace(1:n, 2, NA))
d$S <- Surv(1 + d$y, rep(c(1, 1, 0), n / 3))
d$inner <- data.frame(a = x, b = -x)
d$wait <- as.difftime(x, units = "weeks")
d$grade <- ordered(c("low", "high", NA)[1 + x %% 3], c("low", "high"))
d$day <- as.Date("2020-02-20") + x
d$stamp <- as.POSIXct("2021-03-27 23:30", tz = "Europe/Berlin") + 3600 * x
d$parts <- as.POSIXlt(d$stamp)
write.csv(replace(d, "S", list(unclass(d$S))), "classes.csv", row.names = FALSE)
saveRDS(d, "classes.rds")

d <- d[c("t", "y")]
d$x <- x
d$ended <- as.Date("2020-01-01") + replace(x, 3, -Inf)
d$visits <- lapply(x %% 3, seq_len)
d$odd <- structure(x, class = "gauge")
model <- lm(y ~ t, d)
double <- compiler::cmpfun(function(x) 2 * x)
save(d, model, double, file = "workspace.RData")
saveRDS(cbind(d[1:3], data.frame(x = -x)), "repeated.rds")
saveRDS(structure(list(prob = x, variables = d[1:3]), class = "survey.design"), "design.rds")
logistic <- glm(t ~ x, binomial, d)
save(d, logistic, file = "glm.RData", compress = "xz")
saveRDS(structure(list(data = d[1:3], m = 5), class = "mids"), "mids.rds")
d$born <- as.POSIXct("1950-01-15 12:00", tz = "UTC") + 86400 * 1000 * x
attr(d$born, "tzone") <- ""
saveRDS(d[c("t", "y", "born")], "zoneless.rds")
