"""The contract, then one method a file."""

from jaxga._jax import provenance
from jaxga.algorithms.bi_population import BiPopulation
from jaxga.algorithms.clearing import Clearing
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.contract import Algorithm, Candidates
from jaxga.algorithms.crowding_de import CrowdingDE
from jaxga.algorithms.de import DE
from jaxga.algorithms.external import External
from jaxga.algorithms.g3_pcx import G3PCX
from jaxga.algorithms.gga import GGA
from jaxga.algorithms.ladder import Ladder
from jaxga.algorithms.lshade import LSHADE
from jaxga.algorithms.mqso import MQSO
from jaxga.algorithms.multi_niche import MultiNiche
from jaxga.algorithms.niche_search import NicheSearch
from jaxga.algorithms.opt_ainet import OptAiNet
from jaxga.algorithms.peak_tracker import PeakTracker
from jaxga.algorithms.pso import PSO
from jaxga.algorithms.random_search import RandomSearch
from jaxga.algorithms.real_ga import RealGA
from jaxga.algorithms.saw_tooth import SawTooth
from jaxga.algorithms.spc import SPC

__all__ = [
    "CMAES",
    "DE",
    "G3PCX",
    "GGA",
    "LSHADE",
    "MQSO",
    "PSO",
    "SPC",
    "Algorithm",
    "BiPopulation",
    "Candidates",
    "Clearing",
    "CrowdingDE",
    "External",
    "Ladder",
    "MultiNiche",
    "NicheSearch",
    "OptAiNet",
    "PeakTracker",
    "RandomSearch",
    "RealGA",
    "SawTooth",
]

BUILT_IN: dict[str, type[Algorithm]] = {
    "gga": GGA,
    "real-ga": RealGA,
    "spc": SPC,
    "g3-pcx": G3PCX,
    "multi-niche": MultiNiche,
    "bi-population": BiPopulation,
    "ladder": Ladder,
    "opt-ainet": OptAiNet,
    "saw-tooth": SawTooth,
    "niche-search": NicheSearch,
    "peak-tracker": PeakTracker,
    "cma-es": CMAES,
    "de": DE,
    "l-shade": LSHADE,
    "pso": PSO,
    "crowding-de": CrowdingDE,
    "clearing": Clearing,
    "mqso": MQSO,
    "random-search": RandomSearch,
}


provenance.seal(__name__)
