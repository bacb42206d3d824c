"""The checks of the exercises.

``lesson04.exercise_2(answer)`` is the check of exercise 04.2. It returns a remark on a right
answer, and for a wrong one raises ``Wrong``, usually through a helper of ``checking``.
"""
