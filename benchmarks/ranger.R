# Time ranger's growth of one forest. Usage: Rscript ranger.R ROWS.csv TREES THREADS
# The first column of ROWS.csv is the class; the batch is a class of its own.
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(arguments[1], header = FALSE))
x <- rows[, -1] + 0
y <- factor(rows[, 1])
shares <- as.numeric(table(y)) / length(y)  # a full bootstrap of each class
invisible(loadNamespace("ranger"))
seconds <- function(trees) {
  system.time(ranger::ranger(
    x = x, y = y, num.trees = trees, probability = TRUE, min.node.size = 10,
    sample.fraction = shares, oob.error = FALSE, verbose = FALSE, seed = 1,
    num.threads = as.integer(arguments[3])
  ))[["elapsed"]]
}
few <- 2 * as.integer(arguments[3])
many <- as.integer(arguments[2])
invisible(seconds(few))
# The difference leaves out the cost of passing the data in.
cat((seconds(few + many) - seconds(few)) / many, "\n")
