"""The solver's own dense kernels. ``interpreted.py`` says in NumPy what each does.

On matrices of up to a few hundred rows, BLAS and LAPACK spend most of their time on copies and on calls. These work in
place on a tile that stays in registers, touch only the triangle that counts, and fuse what follows a product.
"""
