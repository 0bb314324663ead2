// Linear interpolation, flat beyond the ends.
real odecheck_pmx_interpolate(real at, array[] real x, array[] real y) {
  real value = y[1];
  for (i in 2:size(x)) {
    if (at >= x[i]) {
      value = y[i];
    } else if (at > x[i - 1]) {
      value = y[i - 1] + (y[i] - y[i - 1]) * (at - x[i - 1]) / (x[i] - x[i - 1]);
    }
  }
  return value;
}

array[] real odecheck_pmx_interpolate(array[] real at, array[] real x, array[] real y) {
  array[size(at)] real values;
  for (i in 1:size(at)) values[i] = odecheck_pmx_interpolate(at[i], x, y);
  return values;
}
