find_package(GTest REQUIRED)
include(GoogleTest)

file(GLOB cpu_test_sources CONFIGURE_DEPENDS cpu_*_test.cpp)
add_executable(cpu_tests ${cpu_test_sources})
target_link_libraries(cpu_tests PRIVATE gvassm_cpu GTest::gtest_main)
target_compile_options(cpu_tests PRIVATE -fopenmp-simd)
gtest_discover_tests(cpu_tests DISCOVERY_MODE PRE_TEST NO_PRETTY_VALUES)

include(cuda_tests.cmake)
