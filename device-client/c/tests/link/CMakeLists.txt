# Links every function and constant of the library, with no C library.
cmake_minimum_required(VERSION 3.20)
project(everything C)
find_package(shv REQUIRED)
file(STRINGS "${SYMBOLS}" symbols)
list(TRANSFORM symbols PREPEND "LINKER:--require-defined=")
add_executable(everything main.c)
target_link_options(everything PRIVATE ${symbols} -nostdlib LINKER:--entry=main LINKER:--fatal-warnings)
target_link_libraries(everything shv::shv)
