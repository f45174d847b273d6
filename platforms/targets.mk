# Other compilers, processors and versions, and the files of a release. docs/install.md describes each target.
.PHONY: test-clang test-aarch64 test-aarch64-python test-floors sdist wheel test-wheel test-git-install

CONFIGURE := $(BIN)/cmake -G Ninja -DCMAKE_BUILD_TYPE=Release -DGVASSM_CUDA=OFF
KERNEL_TESTS := tests/linalg tests/compiler/test_operations.py tests/family/test_kernel.py \
	tests/family/test_conditional.py tests/inference/variational/test_adadelta.py \
	tests/models/test_diffusion.py tests/models/test_wishart_kernel.py
# A copy of the package's Python files in the folder $(1), for an extension that was built there.
COPY_PACKAGE = mkdir -p $(1) && tar -c --exclude='*.so' gvassm | tar -x -C $(1)

test-clang: $(VENV)/.extra-dev
	command -v clang++ >/dev/null && test -d /usr/src/googletest || { $(APT) clang libgtest-dev; }
	$(BIN)/pip install -q pybind11
	$(CONFIGURE) -B build/clang -DCMAKE_CXX_COMPILER=clang++ -DGVASSM_TESTS=ON \
		-DPython_EXECUTABLE=$(abspath $(BIN))/python -Dpybind11_DIR=$$($(BIN)/python -m pybind11 --cmakedir) \
		-DCMAKE_LIBRARY_OUTPUT_DIRECTORY=$(CURDIR)/build/clang/site/gvassm
	$(BIN)/cmake --build build/clang --target cpu_tests _native
	build/clang/tests/cpp/cpu_tests --gtest_brief=1
	$(call COPY_PACKAGE,build/clang/site)
	PYTHONSAFEPATH=1 PYTHONPATH=$(CURDIR)/build/clang/site OMP_NUM_THREADS=1 $(BIN)/pytest -q $(KERNEL_TESTS)

FOR_ARM := --toolchain $(CURDIR)/platforms/aarch64.cmake

build/aarch64/googletest/.installed: | $(VENV)/.extra-dev
	command -v aarch64-linux-gnu-g++ && command -v qemu-aarch64 && test -d /usr/src/googletest \
		|| { $(APT) g++-aarch64-linux-gnu qemu-user libgtest-dev; }
	$(CONFIGURE) $(FOR_ARM) -S /usr/src/googletest -B $(@D)/build --install-prefix $(abspath $(@D)) \
		-DBUILD_GMOCK=OFF -DCMAKE_BUILD_TYPE=None
	$(BIN)/cmake --build $(@D)/build --target install
	touch $@

test-aarch64: build/aarch64/googletest/.installed
	$(CONFIGURE) $(FOR_ARM) -B build/aarch64/kernels -DGVASSM_PYTHON=OFF -DGVASSM_TESTS=ON \
		-DGTest_DIR=$(CURDIR)/build/aarch64/googletest/lib/cmake/GTest
	$(BIN)/cmake --build build/aarch64/kernels --target cpu_tests
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/aarch64/kernels/tests/cpp/cpu_tests --gtest_brief=1

# ARM's torch wheels hold no CUDA and are small, so this is also where the oldest torch is tried.
ARM := $(CURDIR)/build/aarch64/python

$(ARM)/.installed: | build/aarch64/googletest/.installed
	platforms/aarch64_python.sh $(ARM) $$($(PYTHON) .ci/requirements.py | sed '1s/^torch>=/torch==/') pytest pybind11
	touch $@

test-aarch64-python: $(ARM)/.installed
	$(CONFIGURE) $(FOR_ARM) -B $(ARM)/build -DCMAKE_LIBRARY_OUTPUT_DIRECTORY=$(ARM)/site/gvassm \
		-DPython_EXECUTABLE=$(ARM)/python -DPython_INCLUDE_DIR=$$(echo $(ARM)/root/usr/include/python3*) \
		-DCMAKE_CXX_FLAGS='-idirafter $(ARM)/root/usr/include' -Dpybind11_DIR=$(ARM)/site/pybind11/share/cmake/pybind11
	$(BIN)/cmake --build $(ARM)/build
	$(call COPY_PACKAGE,$(ARM)/site)
	QEMU_CPU=neoverse-n1 OMP_NUM_THREADS=1 $(ARM)/python -m pytest -q $(or $(ARGS),$(KERNEL_TESTS))

RELEASE := build/release

$(RELEASE)/.created:
	$(PYTHON) -m venv $(RELEASE)
	$(RELEASE)/bin/pip install -q build auditwheel patchelf
	touch $@

# It must hold every tracked file. It is left unpacked in build/sdist, from where the other targets build.
sdist: $(RELEASE)/.created
	rm -rf build/sdist dist/*.tar.gz && mkdir -p build/sdist
	$(RELEASE)/bin/python -m build --sdist
	tar -xzf dist/*.tar.gz --strip-components 1 -C build/sdist
	git ls-files ':!.gitignore' | (cd build/sdist && xargs ls -d >/dev/null)

# manylinux without Docker: conda-forge's GCC links against an old glibc. Its C++ library is too new to
# expect of a user's system, so a private copy is linked in. Python's headers come with it, as Debian's
# are of no use under another root.
TOOLCHAIN := $(CURDIR)/build/manylinux/toolchain
MACHINE := $(shell uname -m)
CONDA_PLATFORM := linux-$(MACHINE:x86_64=64)

$(TOOLCHAIN)/bin/python:
	micromamba create -y -q -p $(TOOLCHAIN) -c conda-forge --override-channels gxx_$(CONDA_PLATFORM)=14 \
		sysroot_$(CONDA_PLATFORM)=2.28 pip python=$$($(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
	# Otherwise the wheel would look for libraries in this folder, on every user's machine.
	sed -i 's#-rpath $(TOOLCHAIN)/lib##' $(TOOLCHAIN)/lib/gcc/*/*/specs

wheel: sdist $(TOOLCHAIN)/bin/python
	rm -rf build/manylinux/raw dist/*.whl
	CXX=$(TOOLCHAIN)/bin/$(MACHINE)-conda-linux-gnu-g++ LDFLAGS='-static-libstdc++ -Wl,--exclude-libs,ALL' \
		GVASSM_CUDA=0 $(TOOLCHAIN)/bin/python -m pip wheel -q --no-deps -w build/manylinux/raw ./build/sdist
	PATH=$(CURDIR)/$(RELEASE)/bin:$$PATH auditwheel repair --strip --plat manylinux_2_28_$(MACHINE) -w dist \
		build/manylinux/raw/*.whl
	$(RELEASE)/bin/auditwheel show dist/*.whl
	$(PYTHON) -m zipfile -e dist/*.whl build/manylinux/raw
	test -z "$$($(RELEASE)/bin/patchelf --print-rpath build/manylinux/raw/gvassm/*.so)"

# A new environment in the folder $(1), with torch alone.
TORCH ?= torch==2.13.0
FRESH = $(PYTHON) -m venv --clear $(1) && $(1)/bin/pip install -q --no-compile '$(TORCH)'
# What a new user runs first, with nothing on the path but the environment $(1).
FIRST_USE = cd $(1) && export PATH=$$PWD/bin && unset CC CXX PYTHONPATH \
	&& python $(CURDIR)/platforms/first_use.py && gvassm demo $(ARGS)

test-wheel: wheel
	$(call FRESH,build/from-wheel)
	build/from-wheel/bin/pip install -q --no-compile --only-binary :all: "$$(echo dist/*.whl)[cli]"
	$(call FIRST_USE,build/from-wheel)

test-git-install:
	$(call FRESH,build/from-git)
	build/from-git/bin/pip install -q --no-compile "gvassm[cli] @ git+file://localhost$(CURDIR)"
	$(call FIRST_USE,build/from-git)

# Builds the sdist and runs its tests, with each requirement but torch at the oldest version that it allows.
test-floors: sdist
	$(call FRESH,build/floors)
	$(PYTHON) .ci/requirements.py build cli parquet diagnostics | sed '/^torch/d; s/>=/==/' > build/floors.txt
	build/floors/bin/pip install -q --no-compile -r build/floors.txt pytest pytest-xdist xlwt
	PATH=$(CURDIR)/build/floors/bin:$$PATH GVASSM_CUDA=0 pip install -q --no-build-isolation --no-deps ./build/sdist
	rm -r build/sdist/gvassm build/sdist/gvassm.egg-info
	cd build/sdist && OMP_NUM_THREADS=1 ../floors/bin/pytest -q $(or $(ARGS),-n auto)
