"""What the intake finds in a study, without the cost of a fit."""

from cbate_nb._base.messages import Review, worded
from cbate_nb.study.intake import read_arms


def findings(*columns, read=read_arms, confirm=None, **options):
    """Each refusal, and then each warning, which starts with that word."""
    review = Review(confirm)
    with review:
        read(review, *columns, min_arm=10, **options)
    warned = [f"Warning: {text}" for text in worded(review.concerns)]
    return [*dict.fromkeys(review.messages), *warned]


def taken_in(X, treatment, outcome, **options):
    """The sample and the outcome that a fit would be given."""
    return read_arms(Review(), X, treatment, outcome, min_arm=10, **options)
