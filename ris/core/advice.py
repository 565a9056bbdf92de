"""Every next step that a verdict or a warning recommends. docs/failures.md lists them beside their causes."""

from enum import StrEnum


class Advice(StrEnum):
    """What to try. A rule names the cause in its own words, and picks its next step from here."""

    # The mean.
    TOO_LOW = (
        "Check the likelihood ratio with its Jacobian, any cap on the length of a path or on the weights, and the "
        "truth, at the mildest point. Check too that the scheme can draw every way to the event."
    )
    TOO_HIGH = "Check the likelihood ratio, the test for the event, and the truth, at the mildest point."
    KEEP_PATHS = "Keep every path to the target possible."
    CHECK_FORMULA = "Check the sampler against its log_moment at the mildest point."
    CHECK_RATIO = "Go by the claim unbiased. If that fails too, check the likelihood ratio."
    GIVE_LOG_TRUTH = "Give γ as truth, or its natural logarithm as log_truth."

    # The moments.
    COVER_REGION = (
        "Use ris.repair(sampler), which also draws what the audit found. It cannot mend a wrong likelihood ratio."
    )
    REPLAY_WITNESS = (
        "Replay the draw with the verdict's witness, or use ris.repair(sampler), which also draws its "
        "region. That cannot mend a wrong likelihood ratio."
    )
    STEER = "Steer by the state, as retwist and zero_variance do, or claim only LE-k."
    RETUNE = "Tune the twist or balance the failure probabilities, and cover each way that the event can happen."
    HEAVIER_TAIL = "Twist less, or mix in the model's own law, so that the sampling law has a heavier tail."
    REWEIGH_PATH = "Make the paths that carry the moment likelier under the scheme, or claim less."
    CLAIM_BOUNDED = "Steer by all the dominant paths, or claim less, such as BRE or LE."
    LARGER_RUNS = "Lower m_2 with a better scheme, or quote intervals from larger runs only."

    NEW_BASELINE = (
        "Find the change that made it worse, or accept it by storing this run's certificates as the baseline."
    )

    # Learners.
    GROW_PILOT = "Grow the pilot with the rarity, or go by levels."
    STEADY_LEARNER = "Steady the learner with a larger pilot, or mix the model's own law into what it learns."

    # More evidence.
    DRAW_MORE = "Draw more: raise n or budget, use --ris-profile full, or give a table more rows."
    MILDER_POINTS = "Add milder points, or draw more with a larger n or budget, or with --ris-profile full."
    SETTLE = "More draws or a wider sweep would settle it: raise n or budget, or add rarer points."
    MORE_RUNS = "Raise budget, which buys more batches and more learning runs, or give a table more rows."
    WIDEN = "Use three points or more, over which -ln γ grows by half at least. Check that γ does tend to 0."
    EXTEND = "Extend the sweep to rarer points."
    EXTEND_OR_MEND = "Extend the sweep, or use ris.repair(sampler): as it is, a run will understate its error."
    FILL_IN = "Add points just around that peak, or give the sampler a log_moment."
    SHOW_TAIL = "Give the sampling law a heavier tail, or the sampler a log_moment, or draw more."

    # What the sampler and the call must supply.
    GIVE_ANCHOR = "Give the truth at some points, or a reference that is trustworthy there."
    GIVE_TRUTH = "Give the truth at some points."
    GIVE_LIKELIHOOD = "Return ris.Draws with log_l, or give a table that column."
    GIVE_WORK = "Return ris.Draws with work, or give a table that column."
    USE_LOGS = "Compute the weights as logarithms throughout, and return ris.Draws(log_y), with -inf for a miss."
    USE_RNG = "Take every random number from the rng that the sampler is given; for SciPy, pass random_state=rng."
    LET_AUDIT = "Make the sampler one that can be steered, or give it a log_moment, or accept it with audit=True."
    MORE_TIME = "Allow more seconds."
    KEEP_ORDER = "Give the rows in the order drawn."
    END_SOONER = "Use a scheme under which paths end sooner, or an exact solution."
