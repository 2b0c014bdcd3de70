cmake_minimum_required(VERSION 3.16)
project(two_districts LANGUAGES CXX)

find_package(mdpcg 0.1 REQUIRED)

add_executable(two_districts two_districts.cpp)
target_link_libraries(two_districts PRIVATE mdpcg::mdpcg)
