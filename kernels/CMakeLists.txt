cmake_minimum_required(VERSION 3.18...3.30)
project(schurcast LANGUAGES NONE)

# CuPy compiles these at run time, so they ship even where nothing can be built.
file(GLOB cuda_sources *.cu *.cuh)
install(FILES ${cuda_sources} DESTINATION schurcast/backend/kernels)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python 3.11 COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
endif()
if(NOT CMAKE_CXX_COMPILER OR NOT Python_Development.Module_FOUND)
  message(WARNING "No C++ compiler or no Python headers: schurcast will run on its NumPy kernels.")
  return()
endif()

option(SCHURCAST_SANITIZE "Check addresses and undefined behaviour, and fail on a warning" OFF)

set(CMAKE_CXX_STANDARD 17)
find_package(Threads REQUIRED)
find_package(nanobind CONFIG REQUIRED)

# bindings.cpp, and one file for each family of kernels.
file(GLOB cpu_sources CONFIGURE_DEPENDS cpu/*.cpp)

# One module an instruction set: linked together, their inline functions could be mixed up.
function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE STABLE_ABI NB_SUPPRESS_WARNINGS NB_DOMAIN ${name} ${cpu_sources})
  target_compile_definitions(${name} PRIVATE SCHURCAST_MODULE=${name})
  target_compile_options(${name} PRIVATE ${ARGN} $<$<CXX_COMPILER_ID:GNU>:-Wno-psabi>)
  if(NOT MSVC)
    # GCC cannot see that a size known only at run time is at least 1, and within its capacity.
    target_compile_options(${name} PRIVATE -Wall
                           $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized -Wno-array-bounds>)
  endif()
  if(SCHURCAST_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -Werror -fsanitize=address,undefined
                           -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION schurcast/backend)
endfunction()

add_kernels(_cpu_baseline)
if(NOT MSVC AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(_cpu_avx2 -mavx2 -mfma -ffp-contract=fast)
  if(SCHURCAST_SANITIZE)
    return()  # two vector widths show what a third would
  endif()
  add_kernels(_cpu_avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512
              -mprefer-vector-width=512 -ffp-contract=fast)
endif()
