"""How a control or a baseline declines a model that it has no meaning for."""


class NotApplicableError(ValueError):
    """Raise this in a control that has no meaning for a model, with the reason as a sentence.

    A comparison then leaves the control out, and reports the reason.
    """
