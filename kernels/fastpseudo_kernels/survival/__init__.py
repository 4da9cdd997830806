"""What the papers define: pseudo-observations, their derivatives, risk sets, Cox models and the censoring operator."""
