"""Models that are written in odecheck's terms: `ODE`, `Model` and `Approximation`."""
