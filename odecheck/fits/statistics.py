"""Tell a sampler's own columns from a model's, where a file keeps them together."""

import re

from odecheck.fits.fit import LOG_DENSITY_NAMES, Fit

_DIVERGING = ("numericalerror", "divergent", "diverging")
_HAMILTONIAN = {*_DIVERGING, "treedepth", "nleapfrog", "hamiltonianenergy", "nomstepsize"}
# Turing, PyMC, NumPyro, BlackJAX, pints, Cobaya and nested samplers, without case or punctuation.
_NAMES = """stepsize stepsizebar adaptstatestepsize nsteps numsteps isaccept isadapt acceptancerate
    acceptrate acceptstat acceptprob meanacceptprob meantreeaccept hamiltonianenergyerror
    maxhamiltonianenergyerror energyerror maxenergyerror reachedmaxtreedepth indexintrajectory
    perfcounterdiff perfcounterstart processtimediff largesteigval smallesteigval divergences
    logprior lnprior loglikelihood loglike lnlike lnlikelihood minuslogprior minuslogprior0
    logevidence logvol logzerr logzvar loglbirth nlive"""
_OWN = _HAMILTONIAN | set(_NAMES.split())
# A model may well have these, so they count only beside one of the above.
_LIKELY = {"energy", "accept", "accepted", "scaling", "logl", "lnl", "logz", "ncall", "chi2"}


def key(name: str) -> str:
    return re.sub("[^a-z0-9]", "", name.lower())


def is_statistic(name: str) -> bool:
    return key(name) in _OWN or name in LOG_DENSITY_NAMES


def from_mcmc(fit: Fit) -> bool:
    """Whether the fit says that its rows are those of Markov chains."""
    named = fit.sampler.library in ("stan", "pymc", "numpyro", "nutpie", "emcee", "pints")
    return named or not _HAMILTONIAN.isdisjoint(map(key, fit.names("sample_stats")))


def file_statistics(fit: Fit) -> None:
    """Move them out of the posterior. A model that asks for one gets it back."""
    scalars = [name for name in fit.names() if not fit.entry_shape(name)]
    own = [name for name in scalars if key(name) in _OWN]
    own += [name for name in scalars if own and key(name) in _LIKELY]
    densities = [name for name in LOG_DENSITY_NAMES if name in scalars]
    # Beside another log density, `logp` is the log of some p.
    own += [name for name in densities if name != "logp" or fit.log_density() == ("logp", "posterior")]
    if len(own) == len(fit.names()):
        return
    for name in own:
        fit.set_aside(name)
    if name := next((name for name in own if key(name) in _DIVERGING), ""):
        stats = fit.groups["sample_stats"]
        fit.groups["sample_stats"] = stats.assign(diverging=stats[name] > 0)
