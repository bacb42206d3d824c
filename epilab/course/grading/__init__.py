"""What a course adds to nbgrader, so that a mishap costs no marks and Formgrader's buttons work.

`settings` names each part to nbgrader as it starts. No lecturer's file names any of them.
"""
