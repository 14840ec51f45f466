# Writes this folder's files with R itself, so that the reader is tested against the format's owner.
counts <- matrix(c(1:5, NA, 7:12), 4, dimnames = list(paste0("gene", 1:4), c("007", "Zo\u00eb", "NA")))
saveRDS(counts, "matrix.rds")
saveRDS(counts, "ascii.rds", ascii = TRUE, compress = FALSE)
frame <- data.frame(arm = factor(c("a", "b", NA)), t(counts))
saveRDS(frame, "frame.rds", compress = "xz", version = 2)
study <- list(x = t(counts) + 0, y = frame$arm)
helper <- function() stop("never run")
save(study, helper, file = "list.RData", compress = "bzip2")
twice <- 2 * counts
save(counts, twice, frame, file = "several.RData")
counts[is.na(counts)] <- 0
saveRDS(Matrix::Matrix(counts, sparse = TRUE), "sparse.rds")
saveRDS(quote(stop("never run")), "call.rds")
