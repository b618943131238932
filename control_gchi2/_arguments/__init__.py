"""What users pass, in any container, as checked arrays. Labels win over order.

tables       any container as a `Table`; finding signals and time among its labels
long_tables  refusing a table that has a row for each time and tag
signals      the numbers in a table: signals over time, samples, labelled matrices
noises       the weights, means and covariances of a mixture, in any usual layout
"""
