// Count what Torsten rejects in a table, and what it is not imitated on. Each kind has a switch, by which
// reading.py finds the one to name.

real THIS_flaws(int n, array[] real time, array[] real amt, array[] real rate, array[] real ii,
    array[] int evid, array[] int cmt, array[] int addl, array[] int ss, array[,] real theta,
    array[,] real biovar, array[,] real tlag, array[,] real x_r, int parts) {
  int nt = size(time);
  int events = nt + sum(addl);
  real count = REFUSES_negative * step(-1e-300 - fmin(min(amt), fmin(min(rate), min(ii))));
  for (i in 1:nt) {
    int is_dose = evid[i] == 1 || evid[i] == 4;
    int is_steady = is_dose && ss[i] > 0;
    count += REFUSES_cmt && (cmt[i] == 0 || abs(cmt[i]) > n || (is_dose && cmt[i] < 0));
    count += REFUSES_evid && (evid[i] < 0 || evid[i] > 4);
    count += REFUSES_ss_3 && ss[i] == 3 && !is_dose;
    count += REFUSES_effcpt && IS_ONECPT_EFFCPT && is_steady && cmt[i] == 1;
    if (PK_STATES > 0 && is_steady) {
      count += REFUSES_coupled_dose && cmt[i] > PK_STATES;
      if (REFUSES_coupled_infusion && ii[i] > 0 && rate[i] > 0) {
        count += step(biovar[min(i, size(biovar)), cmt[i]] * amt[i] - (1 + 1e-12) * rate[i] * ii[i]);
      }
    }
    if (i > 1) {
      if (REFUSES_unsorted && parts > 1) count += time[i] < time[i - 1];
      if (REFUSES_ties && events > 16 && time[i] == time[i - 1]) {
        count += odecheck_pmx_change(theta, i) + odecheck_pmx_change(biovar, i)
                 + odecheck_pmx_change(tlag, i) + odecheck_pmx_change(x_r, i);
      }
    }
  }
  return count;
}
