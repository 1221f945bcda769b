"""`IVResults`, in layers: estimates, the statsmodels wrapper, presentation and inference."""
