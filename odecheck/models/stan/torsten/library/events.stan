// Facts about a table and its doses.

// How far row `i` is from the one before.
real odecheck_pmx_change(array[,] real x, int i) {
  real total = 0;
  if (size(x) > 1) {
    for (k in 1:size(x[1])) total += abs(x[i, k] - x[i - 1, k]);
  }
  return total;
}

// A steady state's interval has two pieces: their lengths, and then their rates of infusion.
// For a constant infusion any length will do.
vector odecheck_pmx_cycle(real dose, real rate, real ii) {
  vector[4] pieces = [ii > 0 || rate == 0 ? ii : 24, 0, rate, 0]';
  if (rate > 0 && ii > 0) {
    real overlap = floor(dose / rate / ii);
    real first = dose / rate - overlap * ii;
    pieces = [first, ii - first, (overlap + 1) * rate, overlap * rate]';
  }
  return pieces;
}
